"""The stability condition of a random walk on 0, 1, 2, ... whose rates are any functions of n.

Rates such as sqrt(n), n**a or 2**n are not rational, and those of different rules may grow in
different ways. With only one phase no equation has to be solved, so their asymptotic expansions
(`large_levels`) can be used as they are. With bounded jumps, put

    drift    d(n) = sum of rate * jump,
    variance v(n) = sum of rate * jump**2.

If d / v is much larger than 1 / n, the walk is positive recurrent just if d ends negative. If it is
not, and v ~ s * n**r, then Lamperti's criterion asks for k < min(1, r - 1), where 2 d / v ~ k / n.
The numeric verdict applies the same criteria to the same expansions, with numbers in them.
"""

from __future__ import annotations

import sympy

from markovspec.ergodicity.phase_process.clock_rates import by_means, general_clocks
from markovspec.ergodicity.phase_process.failures import GiveUp
from markovspec.ergodicity.phase_process.high_level import Edge, HighLevel
from markovspec.ergodicity.phase_process.phase_sets import PhaseSet

from .inequalities import is_negative
from .lamperti import lamperti_function
from .proof import Proof, Row

STRONG_DRIFT_REMARK = (
    "The drift is much larger than the variance divided by the level, so its sign decides however "
    "fast or slow the rates are. Where they vanish or explode, V is a function of the level with "
    "steps that make up for that."
)


def single_phase_proof(high: HighLevel, phases: PhaseSet, effort: float) -> Proof:
    """The proof for a model that has one phase at high levels."""
    n = high.level
    edges = _edges(high, phases)
    flows = [edge.rate * edge.jump for edge in edges]
    drift = sympy.Add(*flows)
    drift_term = high.first_term_of_sum(flows, n)
    variance_term = high.first_term_of_sum((e.rate * e.jump**2 for e in edges), n)
    if variance_term is None:
        raise GiveUp("at high levels the level never changes")
    spread = variance_term.scale
    if spread.is_exponential and spread.direction() < 0:
        raise GiveUp("the rates vanish faster than every power of the level")
    against_border = -1  # how d / v compares with 1 / n
    if drift_term is not None:
        against_border = (drift_term.scale / spread).compare(high.power_of_level(-1))
    is_strong = drift_term is not None and against_border > 0
    if drift_term is not None and is_strong:
        margin = drift_term.coefficient
    elif spread.is_power:
        k_times_s = 2 * drift_term.coefficient if drift_term and against_border == 0 else 0
        largest_k = 1 if high.decided_sign(spread.power - 2) > 0 else spread.power - 1
        margin = k_times_s - largest_k * variance_term.coefficient
        if sympy.expand(margin) == 0:
            raise GiveUp("the drift is on the border between two kinds of recurrence")
    else:
        raise GiveUp("the drift vanishes beside the variance, which is no power of the level")
    margin = sympy.S(margin)
    return Proof(
        high,
        is_negative(high.field([margin], effort)(margin), high.signs, high.loads),
        n if is_strong else lamperti_function(high, n),
        [Row("all", sympy.S.Zero, drift)],
        drifts=(drift,),
        remarks=(STRONG_DRIFT_REMARK,) if is_strong else (),
        headings=None if is_strong else ("", f"drift of {n.name}"),
        variance=None if is_strong else variance_term.coefficient * n**spread.power,
    )


def _edges(high: HighLevel, phases: PhaseSet) -> list[Edge]:
    """The edges. Gives up unless there is one phase, with exponential times and plain jumps."""
    high.keeps_exact_rates = True
    phase, *other_phases = phases.modes()
    edges = high.edges(phase)
    if (
        other_phases
        or general_clocks(edge.rule for edge in edges)
        or any(edge.target != phase or edge.is_batch for edge in edges)
    ):
        raise GiveUp("the rates grow with the level in ways that cannot be compared")
    return by_means(high, edges)
