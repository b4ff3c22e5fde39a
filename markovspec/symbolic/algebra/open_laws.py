"""Laws that are left open: of a rule `serve`, the moments `serve_1`, `serve_2`, ... and the
Laplace-Stieltjes transform `serve_lst`. A batch law has the generating function `serve_pgf`.

The compiler needs numbers. So in the model an open law is replaced by a stand-in, whose mean is the
new parameter `serve_1`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import sympy
from gmpy2 import mpq

from markovspec.compiler.batches.series import series
from markovspec.compiler.reductions.reduction import formula
from markovspec.errors import MarkovSpecError, ModelError, describe, unknown
from markovspec.language.declaration import Declaration, Rule
from markovspec.language.expressions import Expr, Values, tree
from markovspec.language.instance import instantiate, with_values
from markovspec.language.laws.base import SUM_TOLERANCE, ToSympy, Value
from markovspec.language.laws.gamma import Gamma

from .translate import rational

SHAPE = mpq(5, 2)  # of the gamma law that stands in. It is not whole, so the law has no phases.


class _NoLaw(Exception):
    pass


def moment_symbol(rule: str, order: int) -> sympy.Symbol:
    return sympy.Symbol(f"{rule}_{order}")


def transform_function(rule: Rule) -> sympy.FunctionClass:
    return sympy.Function(f"{rule.name}_{'pgf' if rule.after is None else 'lst'}")


@dataclass(frozen=True)
class Open(Gamma):
    """The open law of a rule. In discrete time it is that of a clock which is left whole."""

    rule: Rule

    @property
    def order(self) -> None:  # type: ignore[override]
        return None

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        return convert(_mean(self.rule))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        lst = transform_function(self.rule)
        return lst(-sympy.log(1 - s)) / (1 - s) if self.rule.slotted else lst(s)


def _mean(rule: Rule) -> Expr:
    """The mean of the stand-in of a clock."""
    mean = tree.name(moment_symbol(rule.name, 1).name)
    return tree.minus(mean, tree.ONE) if rule.slotted else mean


def with_stand_ins(expr: sympy.Basic, declared: Declaration) -> sympy.Basic:
    """`expr` with the transform of the stand-in for each open one."""
    for rule in (r for r in declared.rules if r.name in declared.arbitrary and r.after is not None):
        s, shape = sympy.Dummy(), rational(SHAPE)
        rate = 1 - sympy.exp(-s) if rule.slotted else s
        lst = (1 + rate * (moment_symbol(rule.name, 1) - int(rule.slotted)) / shape) ** -shape
        expr = expr.replace(
            transform_function(rule), sympy.Lambda(s, lst * (1 - rate) ** int(rule.slotted))
        )
    return expr


def opened(declared: Declaration, arbitrary: object, values: Values) -> Declaration:
    """The model with open laws for all its clocks if `arbitrary` is True, or for these rules."""
    names = _chosen(declared, arbitrary)
    if not names:
        return declared
    with_values(declared, values)
    parameters, rules = dict(declared.parameters), []
    for rule in declared.rules:
        if rule.name in names:
            with declared.at(f'rule "{rule.name}"'):
                for name in (*declared.parameters, *declared.names, *declared.labels):
                    if re.fullmatch(rf"{re.escape(rule.name)}_(\d+|lst|pgf)", name):
                        raise ModelError(f'its open law needs the name "{name}". Rename that.')
                mean = tree.num(_declared_mean(declared, values, rule))
                parameters[moment_symbol(rule.name, 1).name], rule = mean, _standing_in(rule)
        rules.append(rule)
    return replace(
        declared,
        parameters=parameters,
        rules=tuple(rules),
        whole=declared.whole | names,
        arbitrary=declared.arbitrary | names,
    )


def _chosen(declared: Declaration, arbitrary: object) -> frozenset[str]:
    if arbitrary is None or isinstance(arbitrary, bool):
        return frozenset(declared.clock_names if arbitrary else ())
    if not isinstance(arbitrary, Iterable):
        raise ModelError(f"arbitrary is True or a list of rules, not {describe(arbitrary)}.")
    names, known = (
        [arbitrary] if isinstance(arbitrary, str) else list(arbitrary),
        [r.name for r in declared.rules],
    )
    for name in names:
        if name not in known:
            raise ModelError(unknown("rule", name, known))
    return frozenset(names)


def _standing_in(rule: Rule) -> Rule:
    if rule.copies is not None:
        raise ModelError('a law with "copies" must be of phase type, so it cannot be left open.')
    if rule.after is not None:
        rate = tree.divide(tree.num(SHAPE), _mean(rule))
        return replace(rule, after=Expr("call", tree.num(SHAPE), rate, value="gamma"))
    if not rule.each or rule.each[-1].low.op != "num":
        raise ModelError(
            'only the law of a clock or of a batch can be left open.\nWrite its time with "after", '
            'as in: after = "exponential(mu)"'
        )
    index = rule.each[-1]
    k, (factor, _) = tree.name(index.name), tree.split(rule.rate, "mul", {index.name})
    users = [
        tree.split(value, "add", {index.name})[1]
        for _, value in rule.do
        if index.name in value.names
    ]
    if index.name in rule.when.names or users != [k]:
        raise ModelError(
            f'an open batch must be added whole to one variable, as in "n += {index.name} - 1".'
        )
    mean = tree.name(moment_symbol(rule.name, 1).name)
    mass = formula("geometric(k + c, 1 / (m + c))", k=k, m=mean, c=int(1 - index.low.value))
    return replace(
        rule, rate=tree.times(factor, mass), each=(*rule.each[:-1], replace(index, high=None))
    )


def _declared_mean(declared: Declaration, values: Values, rule: Rule) -> mpq:
    """A short number near the mean of the declared law, and above the least that is possible."""
    least = (
        int(rule.slotted)
        if rule.after is not None or not rule.each
        else rule.each[-1].low.value or 0
    )
    try:
        instance = instantiate(declared, values)
        if rule.after is None:
            mean = _batch_mean(instance.rules[declared.rules.index(rule)])
        else:
            law = next(clock.law for clock in instance.clocks if clock.name == rule.name)
            mean = least if law.names else law.mean()
    except _NoLaw as error:
        raise ModelError(str(error)) from None
    except MarkovSpecError:  # a parameter has no value
        mean = least
    return mpq(f"{float(mean):.3g}") if 1.01 * least < mean < 1e100 else mpq(least + 1)


def _batch_mean(rule: Rule) -> mpq:
    if not rule.each or rule.each[-1].low.op != "num":
        return mpq(0)
    index = rule.each[-1]
    mass, k = tree.split(rule.rate, "mul", {index.name})[1], tree.name(index.name)
    mass = mass if index.high is None else Expr("if", Expr("le", k, index.high), mass, tree.ZERO)
    if mass.names != {index.name}:
        return mpq(0)
    total, mean = (
        series(x, index.name, int(index.low.value)).table(1)[1][0]
        for x in (mass, Expr("mul", k, mass))
    )
    if abs(total - 1) > SUM_TOLERANCE:
        raise _NoLaw(
            f'the factors of its {rule.noun} with "{index.name}" must sum to 1 to be left open.'
        )
    return mean
