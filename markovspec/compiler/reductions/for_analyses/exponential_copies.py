"""A model with a clock for each of unboundedly many customers, with these clocks made exponential.

Phase-type retrial times, patience times or infinite-server services (`copies = "n"`) need one
unbounded variable for each stage of the law. With exponential times the count n alone will do. The
stability condition is derived for that simpler model, with a new parameter for the rate of each
such clock. Whoever uses this must then show that the law does not matter.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

from markovspec.core.source import Source
from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, tree


class ExponentialCopies(NamedTuple):
    source: Source
    rates: dict[str, str]  # for each rule whose law was replaced, the name of its new parameter


def with_exponential_copies(source: Source) -> ExponentialCopies | None:
    """The simpler model; or None if there are no such clocks, or if they can be cut short ever more
    often as the counts grow. A clock that is always cut short never gets past its first stage, so
    its whole law matters."""
    unbounded = {variable.name for variable in source.variables if variable.high is None}
    clocks = [
        rule
        for rule in source.rules
        if rule.copies is not None
        and _may_grow(rule.copies, unbounded)
        and getattr(rule.after, "value", None) != "exponential"
    ]
    fast_rules = [
        rule
        for rule in source.rules
        if _may_grow(rule.rate, unbounded) or _may_grow(rule.copies or tree.ONE, unbounded)
    ]
    pairs = itertools.product(fast_rules, clocks)
    if not clocks or any(_cuts_short(rule, clock, unbounded) for rule, clock in pairs):
        return None
    taken = {*source.parameters, *source.names, *source.measures, *source.labels}
    taken.update(*(rule.indices for rule in source.rules))
    rates = {}
    for clock in clocks:
        stem = f"{clock.name}_rate" if clock.name.isidentifier() else "rate"
        names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        rates[clock.name] = next(name for name in names if name not in taken)
        taken.add(rates[clock.name])
    rules = tuple(
        replace(rule, after=Expr("call", tree.name(rates[rule.name]), value="exponential"))
        if rule.name in rates
        else rule
        for rule in source.rules
    )
    parameters = {**source.parameters, **dict.fromkeys(rates.values(), tree.ONE)}
    return ExponentialCopies(replace(source, rules=rules, parameters=parameters), rates)


def _may_grow(expr: Expr, unbounded: set[str]) -> bool:
    """May the expression be unbounded, to judge by its form? min(n, c) and n > 0 are not."""
    if expr.op == "name":
        return expr.value in unbounded
    if expr.op in tree.CONDITIONS:
        return False
    arguments = expr.args[1:] if expr.op == "if" else expr.args
    combine = all if expr.op == "min" else any
    return combine(_may_grow(argument, unbounded) for argument in arguments)


def _cuts_short(rule: Rule, clock: Rule, unbounded: set[str]) -> bool:
    """May a jump by another rule drop or restart all copies of the clock, or pause them?"""
    if rule is clock:
        return False
    parts = filter(None, (clock.when, clock.copies, clock.pause))
    switches = {name for part in parts for name in part.names} - unbounded
    return rule.resets(clock) or any(name in switches for name, _ in rule.do)
