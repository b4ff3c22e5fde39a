"""The first two moments of a wait under random order, by one stationary solve with a rare tag."""

from __future__ import annotations

from typing import NamedTuple

from gmpy2 import mpq

from markovspec.analyses.results.equilibrium import Equilibrium
from markovspec.analyses.results.quantities import Quantity
from markovspec.compiler.driver import compile_declared
from markovspec.compiler.reductions.rare_tag import change_of, with_rare_tag
from markovspec.compiler.reductions.reduction import formula
from markovspec.compiler.reductions.tagged_customer import numbers_waiting
from markovspec.language.discipline import Discipline
from markovspec.language.expressions import Expr, tree
from markovspec.solvers.method import Unsuitable
from markovspec.support.precision import Precision
from markovspec_backends import Number

MANY_PHASES = 30  # from here on, listing the states costs more than compiling another model
RARE = mpq(1, 10**15)  # times the tolerance


class Moments(NamedTuple):
    waiting: Number  # the rate of the customers times their mean wait
    first: Number
    second: Number
    solved: Equilibrium


def moments_by_rare_tag(
    long_run: Equilibrium, discipline: Discipline, precision: Precision
) -> Moments:
    """Raises `Unsuitable` unless this is the quickest way."""
    generator, instance, of = long_run.generator, long_run.instance, discipline.of
    if (
        generator.tail is None
        or generator.window is None
        or len(generator.tail.phases) < MANY_PHASES
    ):
        raise Unsuitable("its levels are small")
    if (
        instance.has_batches
        or instance.declared.instant is not None
        or instance.declared.memory
        or set(discipline.orders.values()) - {"random"}
    ):
        raise Unsuitable("it needs positions, batches or instants")
    numbers_waiting(generator.window, discipline)
    rate = mpq(0)
    for name in dict.fromkeys(
        rule.name for rule in instance.rules if rule.holds is None and not rule.complaint
    ):
        rules = [rule for rule in instance.rules if rule.name == name]
        changes, listed = (
            {change_of(of, rule) for rule in rules},
            name in (discipline.arrivals or ()),
        )
        if changes == {None} and not listed:
            continue
        change = changes.pop() or tree.ZERO
        if changes or change.names - set(instance.names):
            raise Unsuitable("the outcomes of a rule bring different numbers of customers")
        brought = formula("max(d, k)", d=change, k=int(listed))
        if len(rules) > 1 or rules[0].each or rules[0].after is not None:
            quantity = Quantity(
                brought, name, is_clocked=any(rule.after is not None for rule in rules)
            )
        else:
            quantity = Quantity(
                Expr("if", rules[0].when, tree.times(rules[0].rate, brought), tree.ZERO)
            )
        rate += (own := mpq(long_run.mean(quantity)))
        if own and discipline.arrivals and not listed:
            raise Unsuitable("not all who join are counted")
    rare = RARE / 10 ** int(-0.31 * precision.backend.log2(precision.tol))
    declared, tag = with_rare_tag(instance, of, rare)
    solved = Equilibrium(compile_declared(declared), long_run.verdict, precision)
    shares = [Quantity(formula("x == k", x=tag, k=k)) for k in (1, 2)]
    solved.prepare(shares)
    first, second = (mpq(solved.mean(share)) / rare**k for k, share in enumerate(shares, 1))
    if (
        not first
        or rare * second / first > precision.tol / 1000
        or rare * first > precision.tol / 1000
    ):
        raise Unsuitable("nobody waits, or the tag is not rare enough")
    return Moments(first, first / rate, 2 * second / rate, solved)
