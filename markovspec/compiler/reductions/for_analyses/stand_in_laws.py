"""The model in which some laws are left open, for formulas that hold for any law.

A paper on the M/G/1 queue gives its results for an arbitrary service time, in terms of that time's
moments and transform. The user asks for this with `arbitrary`, which names rules. The compiler,
though, needs numbers to find the states and the edges. So each such law is replaced here by a
*stand-in*, whose mean is a new parameter: `serve_1` for the rule `serve`.

- The time of a clock gets a gamma law. In discrete time the stand-in is for the slots beyond the
  first, and so has the mean `serve_1` - 1.
- The size of a batch gets a geometric law, from the least size on.

The names of these rules are noted in `Source.arbitrary`. Whoever derives formulas then writes a
general transform in place of the stand-in's.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace

from gmpy2 import mpq

from markovspec.compiler.batches.series import series
from markovspec.compiler.reductions.reduction import formula
from markovspec.core.source import Source
from markovspec.errors import MarkovSpecError, ModelError, describe, unknown
from markovspec.language.binding import bind_law, bind_rule, resolve
from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, Values, tree
from markovspec.language.laws.base import SUM_TOLERANCE

GAMMA_SHAPE = mpq(5, 2)  # not whole, so that no reduction takes the law for one of phase type
# The declared mean becomes the default of the new parameter if it lies this far above the least
# possible one, and is finite in floats.
CLEARLY_ABOVE = 1.01
LARGEST_MEAN = 1e100


def moment_name(rule: str, order: int) -> str:
    """The name of a moment of a rule's open law."""
    return f"{rule}_{order}"


def stand_in_mean(rule: str, counts_slots: bool) -> Expr:
    """The mean of the gamma law that stands in for a rule's clock."""
    mean = tree.name(moment_name(rule, 1))
    return tree.minus(mean, tree.ONE) if counts_slots else mean


def opened(source: Source, arbitrary: object, values: Values) -> Source:
    """The model with stand-ins: for all its clocks if `arbitrary` is True, or for these rules."""
    names = _chosen_rules(source, arbitrary)
    if not names:
        return source
    with_given_values = source.with_values(values)
    parameters = dict(source.parameters)
    rules = []
    for rule in source.rules:
        if rule.name in names:
            with source.at(f'rule "{rule.name}"'):
                _check_names_are_free(source, rule.name)
                default = _default_mean(with_given_values, rule)
                parameters[moment_name(rule.name, 1)] = tree.num(default)
                rule = _with_open_batch(rule) if rule.after is None else _with_open_clock(rule)
        rules.append(rule)
    return replace(
        source.with_whole_clocks(names),
        parameters=parameters,
        rules=tuple(rules),
        arbitrary=source.arbitrary | names,
    )


def _chosen_rules(source: Source, arbitrary: object) -> frozenset[str]:
    """The names of the rules that the user's argument `arbitrary` means."""
    if arbitrary is None or isinstance(arbitrary, bool):
        return frozenset(source.clock_laws if arbitrary else ())
    if not isinstance(arbitrary, Iterable):
        raise ModelError(f"arbitrary is True or a list of rules, not {describe(arbitrary)}.")
    names = [arbitrary] if isinstance(arbitrary, str) else list(arbitrary)
    for name in names:
        if name not in source.rule_names:
            raise ModelError(unknown("rule", name, source.rule_names))
    return frozenset(names)


def _check_names_are_free(source: Source, rule: str) -> None:
    for name in (*source.parameters, *source.names, *source.labels):
        if re.fullmatch(rf"{re.escape(rule)}_(\d+|lst|pgf)", name):
            raise ModelError(f'its open law needs the name "{name}". Rename that.')


def _with_open_clock(rule: Rule) -> Rule:
    if rule.copies is not None:
        raise ModelError('a law with "copies" must be of phase type, so it cannot be left open.')
    shape = tree.num(GAMMA_SHAPE)
    rate = tree.divide(shape, stand_in_mean(rule.name, rule.slotted))
    return replace(rule, after=Expr("call", shape, rate, value="gamma"))


def _is_batch(rule: Rule) -> bool:
    """Is the rule a family, whose last index starts at a number? That index is the batch size."""
    return bool(rule.each) and rule.each[-1].low.op == "num"


def _with_open_batch(rule: Rule) -> Rule:
    """The rule with geometric masses, in place of the factors of its rate that hold the index."""
    if not _is_batch(rule):
        raise ModelError(
            'only the law of a clock or of a batch can be left open.\nWrite its time with "after", '
            'as in: after = "exponential(mu)"'
        )
    index = rule.each[-1]
    size = tree.name(index.name)
    terms_with_size = [
        tree.split(value, "add", {index.name})[1]
        for _, value in rule.do
        if index.name in value.names
    ]
    if index.name in rule.when.names or terms_with_size != [size]:
        raise ModelError(
            f'an open batch must be added whole to one variable, as in "n += {index.name} - 1".'
        )
    total_rate, _ = tree.split(rule.rate, "mul", {index.name})
    mass = formula(
        "geometric(size + shift, 1 / (mean + shift))",
        size=size,
        mean=tree.name(moment_name(rule.name, 1)),
        shift=int(1 - index.low.value),
    )
    each = (*rule.each[:-1], replace(index, high=None))
    return replace(rule, rate=tree.times(total_rate, mass), each=each)


def _default_mean(source: Source, rule: Rule) -> mpq:
    """The mean of the declared law to three digits; or, failing that, 1 above the least value."""
    if rule.after is not None:
        least = mpq(int(rule.slotted))
        mean = _declared_clock_mean(source, rule)
    elif _is_batch(rule):
        least = rule.each[-1].low.value
        mean = _declared_batch_mean(source, rule)
    else:
        return mpq(1)
    if mean is not None and CLEARLY_ABOVE * least < mean < LARGEST_MEAN:
        return mpq(f"{mean:.3g}")
    return least + 1


def _declared_clock_mean(source: Source, rule: Rule) -> float | None:
    """None if the law reads the state, is not valid, or has a parameter without a value."""
    try:
        law = bind_law(rule.after, resolve(source))
        if law.names:
            return None
        law.check()
        return float(law.mean())
    except MarkovSpecError:
        return None


def _declared_batch_mean(source: Source, rule: Rule) -> float | None:
    """None if the masses read the state, or have a parameter without a value."""
    try:
        bound = bind_rule(source, rule, resolve(source))
        index = bound.each[-1]
        size = tree.name(index.name)
        _, mass = tree.split(bound.rate, "mul", {index.name})
        if index.high is not None:
            mass = Expr("if", Expr("le", size, index.high), mass, tree.ZERO)
        if mass.names != {index.name}:
            return None
        total = _sum_from(mass, index.name, int(index.low.value))
        mean = _sum_from(Expr("mul", size, mass), index.name, int(index.low.value))
    except MarkovSpecError:
        return None
    if abs(total - 1) > SUM_TOLERANCE:
        raise ModelError(
            f'the factors of its {rule.noun} with "{index.name}" must sum to 1 to be left open.'
        )
    return float(mean)


def _sum_from(term: Expr, index: str, first: int) -> mpq:
    """The sum of a term over all values of the index from `first` on."""
    _, tail_sums, *_ = series(term, index, first).table(1)
    return tail_sums[0]
