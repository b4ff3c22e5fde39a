"""Rates that stand for general clocks in the drift at a high level.

Let T be the generator of the phases while a clock runs, without the moves that drop it, and f the
clock's transform. Over one run the expected times in the phases are P = (I - f(-T)) (-T)^-1, and
the phase at the firing has the law f(-T). So the firings flow as if at the rates K = P^-1 f(-T),
which is g(-T) for g(s) = s f(s) / (1 - f(s)). At s = 0 this is one over the mean.
If F holds the outcomes of a firing, the times in the phases balance under T + K (F - I).
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import sympy

from markovspec.language.declaration import Rule
from markovspec.symbolic.algebra.rational_functions import Ratio
from markovspec.symbolic.algebra.translate import to_sympy

from .asymptotic_tests import GiveUp
from .high_level import Edge, HighLevel, Phase

MEANS_REMARK = (
    "A general clock enters through its mean alone: it is never dropped, and V changes by the same "
    "amount at its firing in every phase. The drift shown, times that mean, is the drift over one "
    "run of the clock, in the chain embedded at its starts."
)


def mean_time(high: HighLevel, rule: Rule) -> sympy.Expr:
    law, numeric = high.setting.law(rule), high.setting.clock(rule).law
    if law.tail_index is None:
        is_infinite = numeric.mean() == math.inf
    else:
        is_infinite = high.at_least_zero(1 - to_sympy(law.tail_index), about_state=False)
    if is_infinite:
        raise GiveUp(f'the time of rule "{rule.name}" has an infinite mean')
    for chance in law.probabilities:
        if to_sympy(chance).free_symbols:
            high.settle(to_sympy(chance))
    if (mean := law.mean_in(to_sympy)) == 0:
        raise GiveUp(f'the time of rule "{rule.name}" is zero')
    if rule.slotted:  # the slots beyond the first
        high.signs.learn(mean)
        return mean
    return high.atom(mean)


def by_means(high: HighLevel, edges: list[Edge]) -> list[Edge]:
    """The edges with each clock as an exponential one of the same mean."""
    return [
        e if e.rule.after is None else replace(e, rate=e.rate / mean_time(high, e.rule))
        for e in edges
    ]


def general_clocks(rules: Iterable[Rule]) -> list[Rule]:
    clocks = dict.fromkeys(rule for rule in rules if rule.after is not None)
    return [rule for rule in clocks if getattr(rule.after, "value", None) != "exponential"]


def has_instants(high: HighLevel) -> bool:
    """Can some clock fire at once, even in a phase that fast rules leave?"""
    return any(clock.law.can_be_zero() for clock in high.setting.space.instance.clocks)


def paused_in(high: HighLevel, edges: list[Edge], clock: Rule) -> set[Phase]:
    rules = high.setting.rules
    return {e.source for e in edges if e.rule.holds is not None and rules[e.rule.holds] is clock}


def only_means_matter(high: HighLevel, edges: list[Edge], gains: list[Ratio]) -> bool:
    """`gains` are the changes of V along the edges with `by_means`, at the highest levels.

    If a clock is never dropped, and V changes by the same mean amount at its firing in whichever
    phase, then V's drift over one run depends on nothing but the mean length of the run.
    """
    for clock in general_clocks(edge.rule for edge in edges):
        totals: dict[Phase, Ratio] = {}
        for edge, gain in zip(edges, gains, strict=True):
            if edge.rule is clock:
                totals[edge.source] = gain + totals.get(edge.source, gain.field.zero)
        first = next(iter(totals.values()))
        if any(total - first for total in totals.values()):
            return False
        active = totals.keys() | paused_in(high, edges, clock)
        for edge in edges:
            interrupts = edge.target not in active or edge.rule.resets(clock)
            if edge.source in active and edge.rule is not clock and interrupts:
                return False
    return True


def by_transforms(high: HighLevel, edges: list[Edge]) -> list[Edge]:
    """The edges with the firings of each general clock at the rates K."""
    general = general_clocks(edge.rule for edge in edges)
    result = by_means(high, [edge for edge in edges if edge.rule not in general])
    # A clock that runs while another is paused comes first.
    for clock in sorted(general, key=lambda rule: len(paused_in(high, edges, rule))):
        law, fires = high.setting.law(clock), [edge for edge in edges if edge.rule is clock]
        row = {phase: i for i, phase in enumerate(dict.fromkeys(edge.source for edge in fires))}
        paused = paused_in(high, edges, clock)
        later = {e.rule for e in edges if e.source in paused} - {e.rule for e in result}
        matrix = _while_running(
            list(row),
            paused,
            [e for e in result if e.rule.after is None or e.source in paused],
            clock,
        )
        if later or matrix.has(high.level) or law.transform(sympy.Dummy(), to_sympy) is None:
            raise WholeLawMatters(clock)
        basis, spectrum = _diagonalized(matrix, clock)
        for i, s in enumerate(spectrum):
            chance = high.atom(law.transform(s, to_sympy), below_one=True) if s else None
            spectrum[i] = (
                1 / mean_time(high, clock) if chance is None else s * chance / (1 - chance)
            )
        rates = basis * sympy.diag(*spectrum) * basis.inv()
        for edge in fires:
            for source, i in row.items():
                if rate := sympy.cancel(rates[i, row[edge.source]]):
                    result.append(replace(edge, source=source, rate=(rate := rate * edge.rate)))
                    if source != edge.source:
                        result.append(Edge(source, edge.source, -rate, sympy.S.Zero, clock))
    return result


def _while_running(
    running: list[Phase], paused: set[Phase], edges: list[Edge], clock: Rule
) -> sympy.Matrix:
    """Minus the generator of the phases in which a clock runs, with its pauses cut out."""
    row = {phase: i for i, phase in enumerate([*running, *sorted(paused, key=str)])}
    matrix = sympy.zeros(len(row))
    for edge in (edge for edge in edges if edge.source in row):
        matrix[row[edge.source], row[edge.source]] += edge.rate
        if edge.target in row and not edge.rule.resets(clock):
            matrix[row[edge.source], row[edge.target]] -= edge.rate
    for last in reversed(range(len(running), len(row))):
        if sympy.cancel(matrix[last, last]) == 0:
            raise WholeLawMatters(clock)
        through = matrix[:last, last] * matrix[last, :last] / matrix[last, last]
        matrix = (matrix[:last, :last] - through).applyfunc(sympy.cancel)
    return matrix


class WholeLawMatters(GiveUp):
    def __init__(self, clock: Rule) -> None:
        super().__init__(
            f'the whole law of the time of rule "{clock.name}" matters, not only its mean, and its '
            "transform gives no formula here"
        )


def _diagonalized(matrix: sympy.Matrix, clock: Rule) -> tuple[sympy.Matrix, list[sympy.Expr]]:
    if matrix.is_diagonal():
        return sympy.eye(matrix.rows), list(matrix.diagonal())
    if matrix.rows <= 4 and len(matrix.free_symbols) <= 8:
        s = sympy.Dummy()
        factors = sympy.factor_list((s * sympy.eye(matrix.rows) - matrix).det(method="berkowitz"))[
            1
        ]
        if all(sympy.degree(factor, s) <= 1 for factor, _ in factors):
            roots = [sympy.solve(factor, s)[0] for factor, _ in factors if factor.has(s)]
            pairs = [
                (v, root)
                for root in roots
                for v in (matrix - root * sympy.eye(matrix.rows)).nullspace(simplify=True)
            ]
            if len(pairs) == matrix.rows:
                return sympy.Matrix.hstack(*(v for v, _ in pairs)), [root for _, root in pairs]
    raise WholeLawMatters(clock)
