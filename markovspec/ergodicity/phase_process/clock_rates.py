"""Rates that stand for general (non-exponential) clocks in the drift at high levels.

The drift of the level is a mean over the phases, so it needs only the long-run share of time in
each phase and the flow of firings. A general clock can be replaced by rates that give the same.

**By its mean.** If the clock always runs to its end, and its firing has the same effect on the
Lyapunov function in every phase, then the rate 1 / mean will do.

**By its transform.** Otherwise let T be the generator of the phases while the clock runs, where the
moves that drop the clock count as losses. Let f be the Laplace-Stieltjes transform of its time.
Over one run the expected times in the phases are P = (I - f(-T)) (-T)^-1, and the phase at the
firing has the law f(-T). So the firings flow as if at the rates

    K = P^-1 f(-T) = g(-T),    with g(s) = s f(s) / (1 - f(s)) and g(0) = 1 / mean.

If F holds the outcomes of a firing, the times in the phases balance under T + K (F - I). The matrix
function g(-T) is taken through the eigenvalues of T, so these must have formulas. Some entries of K
may be negative.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import sympy

from markovspec.core.model import CoreRule
from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.law_formulas import laplace_transform
from markovspec.symbolic.algebra.rational_functions import Ratio
from markovspec.symbolic.algebra.translate import to_sympy

from .failures import GiveUp, WholeLawMatters
from .high_level import Edge, HighLevel, Phase

# Beyond these sizes sympy is slow to factor a characteristic polynomial, and it seldom splits.
MOST_PHASES_TO_DIAGONALIZE = 4
MOST_SYMBOLS_TO_DIAGONALIZE = 8

MEANS_REMARK = (
    "A general clock enters through its mean alone: it is never dropped, and V changes by the same "
    "amount at its firing in every phase. The drift shown, times that mean, is the drift over one "
    "run of the clock, in the chain embedded at its starts."
)


def general_clocks(rules: Iterable[CoreRule]) -> list[CoreRule]:
    """Those of the rules that have a clock whose law is not exponential, each once."""
    clocks = dict.fromkeys(rule for rule in rules if rule.after is not None)
    return [rule for rule in clocks if getattr(rule.after, "value", None) != "exponential"]


def some_clock_fires_at_once(high: HighLevel) -> bool:
    """Has some law an atom at zero? Its clock can then fire even in a phase that fast rules
    leave."""
    return any(clock.law.can_be_zero() for clock in high.setting.space.instance.clocks)


def mean_time(high: HighLevel, rule: CoreRule) -> sympy.Expr:
    """The mean of a rule's clock, which is assumed finite. Gives up if it is not, or is zero."""
    law = high.setting.law(rule)
    if law.tail_index is None:
        is_finite = high.setting.clock(rule).law.mean() < math.inf
    else:
        is_finite = high.assumed.is_positive(to_sympy(law.tail_index) - 1)
    if not is_finite:
        raise GiveUp(f'the time of rule "{rule.name}" has an infinite mean')
    for chance in map(to_sympy, law.probabilities):
        if chance.free_symbols:
            high.assumed.nonzero_sign(chance)
    mean = law.mean_in(to_sympy)
    if mean == 0:
        raise GiveUp(f'the time of rule "{rule.name}" is zero')
    if rule.counts_slots:  # this is the mean less 1, which must cancel with other terms
        high.signs.learn(mean)
        return mean
    return high.abbreviate(mean)


def by_means(high: HighLevel, edges: Iterable[Edge]) -> list[Edge]:
    """The edges with each clock as an exponential one of the same mean."""
    return [
        edge
        if edge.rule.after is None
        else replace(edge, rate=edge.rate / mean_time(high, edge.rule))
        for edge in edges
    ]


def only_means_matter(high: HighLevel, edges: list[Edge], gains: list[Ratio]) -> bool:
    """Is each general clock never dropped, with the same mean effect of its firing in all phases?

    `gains` has, for each edge, its rate under `by_means` times its change of the Lyapunov function.
    """
    for clock in general_clocks(edge.rule for edge in edges):
        gain_by_phase: dict[Phase, Ratio] = {}
        for edge, gain in zip(edges, gains, strict=True):
            if edge.rule is clock:
                gain_by_phase[edge.source] = gain + gain_by_phase.get(edge.source, gain.field.zero)
        first, *others = gain_by_phase.values()
        if any(other - first for other in others):
            return False
        alive = gain_by_phase.keys() | _paused_in(high, edges, clock)
        for edge in edges:
            drops = edge.target not in alive or edge.rule.resets(clock)
            if edge.source in alive and edge.rule is not clock and drops:
                return False
    return True


def _paused_in(high: HighLevel, edges: list[Edge], clock: CoreRule) -> set[Phase]:
    """The phases in which the clock keeps its age and does not run. A loop marks each."""
    rules = high.setting.rules
    loops = (edge for edge in edges if edge.rule.holds is not None)
    return {edge.source for edge in loops if rules[edge.rule.holds or 0] is clock}


def by_transforms(high: HighLevel, edges: list[Edge]) -> list[Edge]:
    """The edges with the firings of each general clock at the rates K."""
    clocks = general_clocks(edge.rule for edge in edges)
    with_rates = by_means(high, (edge for edge in edges if edge.rule not in clocks))
    # A clock that runs while another is paused must have its rates first.
    for clock in sorted(clocks, key=lambda rule: len(_paused_in(high, edges, rule))):
        firings = [edge for edge in edges if edge.rule is clock]
        running = list(dict.fromkeys(edge.source for edge in firings))
        paused = _paused_in(high, edges, clock)
        rules_in_pauses = {edge.rule for edge in edges if edge.source in paused}
        if not rules_in_pauses <= {edge.rule for edge in with_rates}:
            raise WholeLawMatters(clock.name)
        meanwhile = [e for e in with_rates if e.rule.after is None or e.source in paused]
        rates = _firing_rates(high, clock, _minus_generator(running, paused, meanwhile, clock))
        for firing in firings:
            for row, source in enumerate(running):
                rate = budget.cancel(rates[row, running.index(firing.source)]) * firing.rate
                if rate:
                    with_rates.append(replace(firing, source=source, rate=rate))
                if rate and source != firing.source:  # the term -K I
                    with_rates.append(Edge(source, firing.source, -rate, sympy.S.Zero, clock))
    return with_rates


def _minus_generator(
    running: list[Phase], paused: set[Phase], edges: list[Edge], clock: CoreRule
) -> sympy.Matrix:
    """-T: minus the generator of the phases in which a clock runs, with its pauses censored."""
    row_of = {phase: row for row, phase in enumerate([*running, *sorted(paused, key=str)])}
    matrix = sympy.zeros(len(row_of))
    for edge in edges:
        if edge.source in row_of:
            matrix[row_of[edge.source], row_of[edge.source]] += edge.rate
            if edge.target in row_of and not edge.rule.resets(clock):
                matrix[row_of[edge.source], row_of[edge.target]] -= edge.rate
    for last in reversed(range(len(running), len(row_of))):
        if budget.cancel(matrix[last, last]) == 0:  # a pause that never ends
            raise WholeLawMatters(clock.name)
        detours = matrix[:last, last] * matrix[last, :last] / matrix[last, last]
        matrix = (matrix[:last, :last] - detours).applyfunc(budget.cancel)
    return matrix


def _firing_rates(high: HighLevel, clock: CoreRule, minus_generator: sympy.Matrix) -> sympy.Matrix:
    """K = g(-T)."""
    argument = sympy.Dummy()
    f = laplace_transform(high.setting.law(clock), argument)
    if f is None or minus_generator.has(high.level):
        raise WholeLawMatters(clock.name)

    def g(s: sympy.Expr) -> sympy.Expr:
        if s == 0:
            return 1 / mean_time(high, clock)
        transform = high.abbreviate(f.xreplace({argument: s}), below_one=True)
        return s * transform / (1 - transform)

    if minus_generator.is_diagonal():
        return sympy.diag(*map(g, minus_generator.diagonal()))
    vectors, values = _eigenvectors(minus_generator, clock)
    return vectors * sympy.diag(*map(g, values)) * vectors.inv()


def _eigenvectors(matrix: sympy.Matrix, clock: CoreRule) -> tuple[sympy.Matrix, list[sympy.Expr]]:
    """A basis of eigenvectors, as columns, and their eigenvalues, if those are rational
    functions."""
    if (
        matrix.rows > MOST_PHASES_TO_DIAGONALIZE
        or len(matrix.free_symbols) > MOST_SYMBOLS_TO_DIAGONALIZE
    ):
        raise WholeLawMatters(clock.name)
    s = sympy.Dummy()
    identity = sympy.eye(matrix.rows)
    characteristic = (s * identity - matrix.applyfunc(budget.short)).det(method="berkowitz")
    _, factors = sympy.factor_list(budget.factorable(sympy.together(characteristic)))
    if any(sympy.degree(factor, s) > 1 for factor, _ in factors):
        raise WholeLawMatters(clock.name)
    vectors, values = [], []
    for factor, _ in factors:
        if factor.has(s):
            root = sympy.solve(factor, s)[0]
            basis = (matrix - root * identity).nullspace(simplify=True)
            vectors += basis
            values += [root] * len(basis)
    if len(vectors) < matrix.rows:
        raise WholeLawMatters(clock.name)
    return sympy.Matrix.hstack(*vectors), values
