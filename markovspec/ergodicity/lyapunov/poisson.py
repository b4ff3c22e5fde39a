"""The stability condition of a chain with one unbounded variable n, if its phases can be listed.

With the level frozen at n, Poisson's equation for the phases gives a function h(n, phase) such that

    V = n + h

has the same drift d(n) in every phase of a closed class, and the drift -1 in the transient phases.
For constant rates d is the mean drift of Neuts's condition. The chain is positive recurrent if d
ends negative in each class (Foster's criterion), and not if it ends positive in one that is
reached.

The level is not really frozen, so V is put back into the rules. The proof stands only if the change
of h with n adds terms of a lower order than d. Two variants are needed:

- If h is as large as n, then V = log(n) + h / n. If moreover every phase leads to a jump to a fixed
  level, V is the mean time until that jump.
- If d is too small beside the variance of V, the criterion in `lamperti` decides.

General clocks are first tried as exponential ones with the same means, and else by their
transforms.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import sympy

from markovspec.ergodicity.phase_process import clock_rates
from markovspec.ergodicity.phase_process.failures import GiveUp
from markovspec.ergodicity.phase_process.high_level import Edge, HighLevel, Phase
from markovspec.ergodicity.phase_process.phase_sets import PhaseSet
from markovspec.ergodicity.phase_process.regions import spell_region
from markovspec.support.limits import require
from markovspec.symbolic.algebra.assumptions import NeedsValues
from markovspec.symbolic.algebra.rational_functions import Ratio

from .inequalities import is_negative
from .lamperti import lamperti_proof
from .phase_chain import PhaseChain, PoissonSolution
from .proof import Proof, Row

# The table of a proof writes out about this many terms in all, and at least so many in each entry.
TERMS_IN_A_TABLE = 1000
TERMS_IN_AN_ENTRY = 8

TRANSFORM_REMARK = (
    "A general clock enters through its Laplace-Stieltjes transform f: it fires as if at the rate "
    "s f(s) / (1 - f(s)), taken at the generator of the phases that move meanwhile. The drift "
    "shown, times the mean length of a run, is that of the chain embedded at the clock's starts."
)
ANY_LAW_REMARK = (
    "General clocks are shown as exponential ones with the same means. Any law with a "
    "finite mean leaves each phase a positive share of the time, and no more is used."
)
RESET_REMARK = (
    "A jump to a fixed level is counted as one that only clears the phase's term of V. At "
    "high levels it does no worse, so where it can happen the drift shown is an upper bound."
)
LEFT_OUT_REMARK = (
    "In the phases that are left for good, the rules that only lower the level at a growing rate "
    "are left out. They lower V, so the drift shown there is an upper bound."
)


def poisson_proof(high: HighLevel, phase_set: PhaseSet, effort: float) -> Proof:
    """The proof over these phases, and over all that they lead to at high levels."""
    phases, edges = _closure(high, phase_set.modes(), effort)

    def attempt(timed_edges: list[Edge]) -> _Poisson:
        return _Poisson(high, PhaseChain(high, phases, timed_edges, effort))

    if not clock_rates.general_clocks(edge.rule for edge in edges):
        return attempt(clock_rates.by_means(high, edges)).prove()
    with contextlib.suppress(GiveUp):
        exponential = attempt(clock_rates.by_means(high, edges))
        proof = exponential.prove()
        remark = exponential.why_any_law_will_do(edges, proof)
        if remark:
            return replace(proof, remarks=(*proof.remarks, remark))
    proof = attempt(clock_rates.by_transforms(high, edges)).prove()
    return replace(proof, remarks=(*proof.remarks, TRANSFORM_REMARK))


def _closure(high: HighLevel, first: list[Phase], effort: float) -> tuple[list[Phase], list[Edge]]:
    """The phases that the `first` ones lead to, and their edges. A jump to a fixed level gets the
    length 0, which can only overstate the drift."""
    phases = list(first)
    known = set(phases)
    edges: list[Edge] = []
    for phase in phases:  # the list grows meanwhile
        require("symbolic_states", len(phases) / effort, "The number of phases")
        for edge in high.edges(phase):
            edges.append(edge)
            if edge.target is None or edge.target in known:
                continue
            if not all(value.is_Integer for value in edge.target):
                raise NeedsValues(*edge.target)
            known.add(edge.target)
            phases.append(edge.target)
    for edge in edges:
        if edge.target is None and (edge.jump != -high.level or not high.is_rational):
            raise GiveUp(f'the jumps of rule "{edge.rule.name}" grow with the level')
    return phases, [e if e.target is not None else replace(e, jump=sympy.S.Zero) for e in edges]


class _Poisson:
    """One attempt, on a chain of phases in which all clocks have become rates."""

    def __init__(self, high: HighLevel, chain: PhaseChain) -> None:
        self.high = high
        self.chain = chain
        self.n = high.level
        self.field = chain.field
        # Fast falls in transient phases can only help, but would make h as large as the level.
        self.jumps = [
            self.field.zero if self._is_fast_transient_fall(edge, rate) else jump
            for edge, rate, jump in zip(chain.edges, chain.rates, chain.jumps, strict=True)
        ]
        may_rise = [high.signs.sign(edge.jump) not in (0, -1) for edge in chain.edges]
        orders = (rate.order(self.n) for rate in chain.rates)
        # The highest power of n in the rate of an upward jump.
        self.rise_order = max((x for x, up in zip(orders, may_rise, strict=True) if up), default=0)
        self.gains: list[Ratio] = []  # for each edge, its rate times its change of V

    def _is_fast_transient_fall(self, edge: Edge, rate: Ratio) -> bool:
        return (
            edge.source == edge.target
            and edge.source not in self.chain.class_of
            and rate.order(self.n) > 0
            and self.high.signs.sign(edge.jump) == -1
        )

    def prove(self) -> Proof:
        """The proof; or `GiveUp` with the reason why the frozen level does not decide."""
        chain = self.chain
        flows = [rate * jump for rate, jump in zip(chain.rates, self.jumps, strict=True)]
        solution = chain.solve(flows)
        drifts = list(solution.means.values())
        self._check_replaced_rates(solution)
        doubt = self._why_the_sign_does_not_decide(drifts)
        if doubt:
            proof = lamperti_proof(self.high, chain, solution)
            if proof is None:
                raise GiveUp(doubt)
            return proof
        function, h, drift_of_v = self._checked_function(solution)
        if any(edge.jump and rate for edge, rate in zip(chain.edges, chain.rates, strict=True)):
            self._check_that_the_level_moves()
        is_homogeneous = not any(edge.rate.has(self.n) for edge in chain.edges)
        remainder = "" if is_homogeneous and self.high.is_rational else "+ smaller terms"
        rows = [
            Row(
                spell_region(self.high, x, []),
                self._shown(h[x]),
                self._leading(drift_of_v[x]),
                remainder,
            )
            for x in chain.phases
        ]
        remarks = []
        if any(edge.target is None for edge in chain.edges):
            remarks.append(RESET_REMARK)
        if any(jump - kept for jump, kept in zip(chain.jumps, self.jumps, strict=True)):
            remarks.append(LEFT_OUT_REMARK)
        leads = [drift.lead(self.n) for drift in drifts]
        conditions = {is_negative(lead, self.high.signs, self.high.loads) for lead in leads}
        has_limit = len(drifts) == 1 and drifts[0].order(self.n) in (0, -math.inf)
        return Proof(
            self.high,
            sympy.And(*conditions),
            function,
            rows,
            drifts=tuple(map(self._leading, drifts)),
            limiting_drift=leads[0].formula() if has_limit else None,
            remarks=tuple(remarks),
            is_homogeneous=is_homogeneous,
            has_one_drift=len(conditions) == 1 and chain.all_lead_to_a_class(),
        )

    def _check_replaced_rates(self, solution: PoissonSolution) -> None:
        """Rates that are not rational are known only by their leading terms. Give up if the lower
        terms could decide."""
        if self.high.is_rational:
            return
        drifts = list(solution.means.values())
        size = self.chain.largest_order(solution.h)
        if self.high.some_rate_vanishes and (len(drifts) != 1 or size > 0 or not drifts[0]):
            raise GiveUp("rates that vanish in the limit decide")
        least_order = 0 if self.high.growing_rates_cancel_exactly else max(self.rise_order, 0)
        if any(drift.order(self.n) < least_order for drift in drifts):
            raise GiveUp("the leading terms of the rates cancel, and the others are not rational")

    def _why_the_sign_does_not_decide(self, drifts: list[Ratio]) -> str:
        """The reason, or nothing if it does decide."""
        # Foster's criterion needs a negative drift to stay away from zero.
        vanishing = [drift.lead(self.n) for drift in drifts if drift and drift.order(self.n) < 0]
        if any(self.high.signs.sign(lead.formula()) != 1 for lead in vanishing):
            return "the drift vanishes in the limit"
        # A positive drift rules out positive recurrence only if the steps of V are of bounded mean
        # size. With rates up to the order of n that can be had by a change of time; beyond, not.
        if self.rise_order > 1 and any(drift.order(self.n) < self.rise_order for drift in drifts):
            return "the leading terms of rates that grow faster than the level cancel"
        return ""

    def _checked_function(
        self, solution: PoissonSolution
    ) -> tuple[sympy.Expr, dict[Phase, Ratio], dict[Phase, Ratio]]:
        """V, its part h, and its drift in each phase, as found by putting it back into the
        rules."""
        chain, field, n = self.chain, self.field, self.n
        h = solution.h
        size = chain.largest_order(h)
        if size < 1:
            function = n + self.high.h
            slope = field.one  # of V in n
        elif not chain.classes:
            function = self.high.h
            slope = field.zero
            h = chain.solve([field.zero] * len(chain.edges)).h
        else:
            function = sympy.log(n) + self.high.h
            slope = 1 / field(n)
            h = {phase: value * slope for phase, value in h.items()}
        drift_of_v = self._drift_in_each_phase(h, slope)
        drifts_vanish = any(d and (d * slope).order(n) < 0 for d in solution.means.values())
        if (
            not self._frozen_terms_dominate(h, slope, drift_of_v)
            or chain.largest_order(h) > 0
            or (size >= 1 and (self.rise_order > 1 or not self.high.is_rational or drifts_vanish))
        ):
            raise GiveUp(
                f"{n.name} can move far before the other variables have mixed, so its mean drift "
                "does not decide"
            )
        for phase, drift in drift_of_v.items():
            if phase in chain.class_of:
                expected = solution.means[chain.class_of[phase]] * slope
            elif drift and drift.order(n) < 0:
                raise GiveUp("the drift vanishes in the phases that are left for good")
            else:
                expected = -field.one
            if drift - expected:
                raise GiveUp("the Lyapunov function has failed its check")
        return function, h, drift_of_v

    def _drift_in_each_phase(self, h: dict[Phase, Ratio], slope: Ratio) -> dict[Phase, Ratio]:
        """The drift of V, with h and the slope frozen at n. This also fills `gains`."""
        chain = self.chain
        self.gains = [
            rate * (jump * slope + chain.change(h, edge))
            for edge, rate, jump in zip(chain.edges, chain.rates, self.jumps, strict=True)
        ]
        drifts = dict.fromkeys(chain.phases, self.field.zero)
        for edge, gain in zip(chain.edges, self.gains, strict=True):
            drifts[edge.source] += gain
        return drifts

    def _frozen_terms_dominate(
        self, h: dict[Phase, Ratio], slope: Ratio, drifts: dict[Phase, Ratio]
    ) -> bool:
        """Is the change of h and of the slope with n, along each jump, of lower order than the
        drift?"""
        n = self.n
        change_order = {phase: value.derivative(n).order(n) for phase, value in h.items()}
        slope_order = slope.derivative(n).order(n)
        for edge, rate, jump in zip(self.chain.edges, self.chain.rates, self.jumps, strict=True):
            if jump and edge.target is not None:
                neglected = rate.order(n) + max(change_order[edge.target], slope_order)
                if neglected > -math.inf and neglected >= drifts[edge.source].order(n):
                    return False
        return True

    def _check_that_the_level_moves(self) -> None:
        """A class in which the level stands still has the drift 0, and yet is positive
        recurrent."""
        moving = {self.chain.class_of.get(edge.source) for edge in self.chain.edges if edge.jump}
        if not moving.issuperset(self.chain.classes):
            raise GiveUp("in some phases the level never changes")

    def why_any_law_will_do(self, declared_edges: list[Edge], proof: Proof) -> str:
        """Why a proof with exponential clocks holds for the declared ones; or nothing."""
        n, high = self.n, self.high
        has_growing_rates = any(rate.order(n) > 0 for rate in self.chain.rates)
        if has_growing_rates and clock_rates.some_clock_fires_at_once(high):
            return ""
        falls_ever_faster = proof.condition is sympy.true and all(d.has(n) for d in proof.drifts)
        if falls_ever_faster and self.rise_order <= 0:
            return ANY_LAW_REMARK
        limits = [g.lead(n) if g.order(n) >= 0 else self.field.zero for g in self.gains]
        if clock_rates.only_means_matter(high, declared_edges, limits):
            return clock_rates.MEANS_REMARK
        return ""

    def _leading(self, value: Ratio) -> sympy.Expr:
        """The leading term in n, for the reader."""
        if not value:
            return sympy.S.Zero
        return self._shown(value.lead(self.n)) * self.n ** int(value.order(self.n))

    def _shown(self, value: Ratio) -> sympy.Expr:
        """The formula, or a note on its size if that is too long to read."""
        if value.size > max(TERMS_IN_A_TABLE // len(self.chain.phases), TERMS_IN_AN_ENTRY):
            return sympy.Symbol(f"(a ratio of {value.size} terms)")
        return value.formula()
