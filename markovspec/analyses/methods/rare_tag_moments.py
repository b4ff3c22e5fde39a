"""The first two moments of a wait in random order, from one stationary solve with a rare tag.

The chain of a tagged customer needs all states of the model listed, which is costly for an orbit
with hundreds of servers. Instead the model gets a variable `tag`: a joining customer sets it to 1
with a tiny probability r, it turns to 2 at the rate r, and it is 0 again when that customer
leaves. If customers come at the rate a and wait W, then up to a relative error of about r E[W],

    E[W] = P(tag = 1) / (r a),        E[W^2] = 2 P(tag = 2) / (r^2 a).

The methods for level-dependent QBDs give these probabilities to full relative accuracy.
"""

from __future__ import annotations

from typing import NamedTuple

from gmpy2 import mpq

from markovspec.analyses.results.equilibrium import Equilibrium
from markovspec.analyses.results.quantities import Quantity
from markovspec.compiler.driver import compile_rules
from markovspec.compiler.reductions.for_analyses.rare_tag import change_of, with_rare_tag
from markovspec.compiler.reductions.reduction import formula
from markovspec.compiler.waiting.transitions import numbers_waiting
from markovspec.language.discipline import Discipline
from markovspec.language.expressions import Expr, tree
from markovspec.solvers.method import Unsuitable
from markovspec.support.precision import Precision
from markovspec_backends import Number

MANY_PHASES = 30  # from here on, listing the states costs more than compiling another model
RARE = mpq(1, 10**15)  # r, as a share of the tolerance: enough for waits of up to 10**12
TAG_ERROR = 1e-3  # the share of the tolerance that the terms of second order in r may take
DIGITS_PER_BIT = 0.31  # rounded up


class Moments(NamedTuple):
    waiting: Number  # a E[W], which by Little's law is the mean number waiting
    first: Number
    second: Number
    solved: Equilibrium  # of the model with the tag


def tag_probability(precision: Precision) -> mpq:
    """An r whose effect on the model is far below the tolerance."""
    return RARE / 10 ** int(-DIGITS_PER_BIT * precision.backend.log2(precision.tol))


def moments_by_rare_tag(
    long_run: Equilibrium, discipline: Discipline, precision: Precision
) -> Moments:
    """The moments of the wait. Raises `Unsuitable` unless this is the quickest way to them."""
    _require_suitable(long_run, discipline)
    rate = _arrival_rate(long_run, discipline)
    rare = tag_probability(precision)
    tagged_model, tag = with_rare_tag(long_run.instance, discipline.of, rare)
    tagged = compile_rules(tagged_model)
    solved = Equilibrium(tagged, long_run.verdict, precision, drifts_like=long_run.generator)
    is_young = Quantity(formula("tag == 1", tag=tag))
    is_old = Quantity(formula("tag == 2", tag=tag))
    solved.prepare([is_young, is_old])
    waiting = mpq(solved.mean(is_young)) / rare
    total_age = mpq(solved.mean(is_old)) / rare**2
    if not waiting or rare * max(total_age / waiting, waiting) > TAG_ERROR * precision.tol:
        raise Unsuitable("nobody waits, or the tag is not rare enough")
    return Moments(waiting, waiting / rate, 2 * total_age / rate, solved)


def _require_suitable(long_run: Equilibrium, discipline: Discipline) -> None:
    generator = long_run.generator
    instance = long_run.instance
    tail = generator.tail
    if tail is None or generator.window is None or len(tail.phases) < MANY_PHASES:
        raise Unsuitable("its levels are small")
    if (
        instance.has_batches
        or instance.model.instant is not None
        or instance.model.memory
        or set(discipline.orders.values()) - {"random"}
    ):
        raise Unsuitable("it needs positions, batches or instants")
    numbers_waiting(generator.window, discipline)  # raises if `of` does not count customers


def _arrival_rate(long_run: Equilibrium, discipline: Discipline) -> mpq:
    """The rate a of the customers, with those of the rules `arrivals` who do not wait."""
    instance = long_run.instance
    real_rules = [rule for rule in instance.rules if rule.holds is None and not rule.complaint]
    total = mpq(0)
    for name in dict.fromkeys(rule.name for rule in real_rules):
        cases = [rule for rule in instance.rules if rule.name == name]
        changes = {change_of(discipline.of, rule) for rule in cases}
        is_listed = name in (discipline.arrivals or ())
        if changes == {None} and not is_listed:
            continue
        change = changes.pop() or tree.ZERO
        if changes or change.names - set(instance.names):
            raise Unsuitable("the outcomes of a rule bring different numbers of customers")
        brought = formula("max(change, least)", change=change, least=int(is_listed))
        if len(cases) > 1 or cases[0].each or cases[0].after is not None:
            flow = Quantity(brought, name)
        else:  # an expression in the state, which the stationary methods sum more quickly
            flow = Quantity(
                Expr("if", cases[0].when, tree.times(cases[0].rate, brought), tree.ZERO)
            )
        rate = mpq(long_run.mean(flow))
        if rate and discipline.arrivals and not is_listed:
            raise Unsuitable("not all who join are counted")
        total += rate
    return total
