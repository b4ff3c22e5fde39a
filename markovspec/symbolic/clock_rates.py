"""Rates that stand for general clocks in the drift at a high level.

Let T be the generator of the phases while a clock runs, without the moves that drop it, and f the
clock's transform. Over one run the expected times in the phases are P = (I - f(-T)) (-T)^-1, and
the phase at the firing has the law f(-T). So the firings flow as if at the rates K = P^-1 f(-T),
which is g(-T) for g(s) = s f(s) / (1 - f(s)). At s = 0 this is one over the mean.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import sympy

from ..language.declaration import Rule
from .algebra import Ratio
from .high_level import Edge, GiveUp, HighLevel, Phase
from .translate import rational


def mean_time(high: HighLevel, rule: Rule) -> sympy.Expr:
    law = high.setting.law(rule)
    if law is None:
        mean = high.setting.space.instance.rules[high.setting.rules.index(rule)].after.mean()
        if mean == float("inf"):
            raise GiveUp(f'the time of rule "{rule.name}" has an infinite mean')
        return rational(mean)
    if law.kind == "pareto" and high.at_least_zero(1 - law.arguments[0], about_state=False):
        raise GiveUp(f'the time of rule "{rule.name}" has an infinite mean')
    if law.mean() == 0:
        raise GiveUp(f'the time of rule "{rule.name}" is zero')
    return high.atom(law.mean())


def by_means(high: HighLevel, edges: list[Edge]) -> list[Edge]:
    """The edges with each clock as an exponential one of the same mean."""
    return [
        e if e.rule.after is None else replace(e, rate=e.rate / mean_time(high, e.rule))
        for e in edges
    ]


def general_clocks(edges: list[Edge]) -> list[Rule]:
    rules = {edge.rule.name: edge.rule for edge in edges if edge.rule.after is not None}
    return [rule for rule in rules.values() if getattr(rule.after, "value", None) != "exponential"]


def only_means_matter(
    edges: list[Edge], gains: list[Ratio], runs: Callable[[Rule, Edge], bool]
) -> bool:
    """`gains` are the changes of V along the edges with `by_means`, at the highest levels.

    If a clock is never dropped, and V changes by the same mean amount at its firing in whichever
    phase, then V's drift over one run depends on nothing but the mean length of the run.
    """
    for clock in general_clocks(edges):
        totals: dict[Phase, Ratio] = {}
        for edge, gain in zip(edges, gains, strict=True):
            if edge.rule is clock:
                totals[edge.source] = gain + totals.get(edge.source, 0)
        first = next(iter(totals.values()))
        if any(total - first for total in totals.values()):
            return False
        for edge in edges:
            interrupts = edge.target is None or clock.name in edge.rule.restart
            if (
                edge.source in totals
                and edge.rule is not clock
                and (interrupts or not runs(clock, edge))
            ):
                return False
    return True


def by_transforms(high: HighLevel, edges: list[Edge]) -> list[Edge]:
    """The edges with the firings of each general clock at the rates K."""
    general = general_clocks(edges)
    result = by_means(high, [edge for edge in edges if edge.rule not in general])
    for clock in general:
        law, fires = high.setting.law(clock), [edge for edge in edges if edge.rule is clock]
        row = {phase: i for i, phase in enumerate(dict.fromkeys(edge.source for edge in fires))}
        matrix = sympy.zeros(len(row))
        for edge in edges:
            if edge.source in row and edge.rule is not clock:
                matrix[row[edge.source], row[edge.source]] += edge.rate
                if edge.target in row and clock.name not in edge.rule.restart:
                    matrix[row[edge.source], row[edge.target]] -= edge.rate
        if law is None or matrix.has(high.level):
            raise GiveUp(
                f'the whole law of the time of rule "{clock.name}" matters, not only its mean'
            )
        basis, spectrum = _diagonalized(matrix, clock)
        for i, s in enumerate(spectrum):
            chance = high.atom(law.transform(s), below_one=True) if s else None
            spectrum[i] = (
                1 / mean_time(high, clock) if chance is None else s * chance / (1 - chance)
            )
        rates = basis * sympy.diag(*spectrum) * basis.inv()
        for edge in fires:
            for source, i in row.items():
                if rate := sympy.cancel(rates[i, row[edge.source]]):
                    result.append(replace(edge, source=source, rate=rate * edge.rate))
    return result


def _diagonalized(matrix: sympy.Matrix, clock: Rule) -> tuple[sympy.Matrix, list[sympy.Expr]]:
    if matrix.is_diagonal():
        return sympy.eye(matrix.rows), list(matrix.diagonal())
    if matrix.rows <= 4 and len(matrix.free_symbols) <= 8:
        s = sympy.Dummy()
        factors = sympy.factor_list(matrix.charpoly(s).as_expr())[1]
        if all(sympy.degree(factor, s) <= 1 for factor, _ in factors):
            roots = [sympy.solve(factor, s)[0] for factor, _ in factors if factor.has(s)]
            pairs = [
                (v, root)
                for root in roots
                for v in (matrix - root * sympy.eye(matrix.rows)).nullspace(simplify=True)
            ]
            if len(pairs) == matrix.rows:
                return sympy.Matrix.hstack(*(v for v, _ in pairs)), [root for _, root in pairs]
    raise GiveUp(
        f'the whole law of the time of rule "{clock.name}" matters, and the phases that move '
        "meanwhile have no formula for their eigenvalues"
    )
