"""The drift, with a proof, when the phases can be listed.

With the level frozen at n, Poisson's equation gives a function h of the phase and of n such that
n + h has the same drift d(n) in every phase of a closed class, and the drift -1 in the others.
It is then put back into the rules. Since h also changes with n, the proof stands only if that
change is of a lower order than the drift. If h is as large as n, log(n) + h / n takes its place.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import sympy

from markovspec.solvers.graphs.graph import Graph
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Equation, Ratio, add_term, solve_linear

from .asymptotic_tests import GiveUp, NeedsValues
from .clock_rates import (
    MEANS_REMARK,
    by_means,
    by_transforms,
    general_clocks,
    has_instants,
    only_means_matter,
)
from .high_level import Edge, HighLevel, Phase
from .proof import Proof, Row
from .regions import spell_region

TRANSFORM_REMARK = (
    "A general clock enters through its Laplace-Stieltjes transform f: it fires as if at the rate "
    "s f(s) / (1 - f(s)), taken at the generator of the phases that move meanwhile. The drift "
    "shown, times the mean length of a run, is that of the chain embedded at the clock's starts."
)
RESET_REMARK = (
    "A jump to a fixed level is counted as one that only clears the phase's term of V. At "
    "high levels it does no worse, so where it can happen the drift shown is an upper bound."
)
HELP_REMARK = (
    "In the phases that are left for good, the rules that only lower the level at a growing rate "
    "are left out. They lower V, so the drift shown there is an upper bound."
)


def poisson_lyapunov(high: HighLevel, effort: float) -> Proof:
    phases = [tuple(map(sympy.Integer, row)) for row in high.seeds().tolist()]
    known, edges = set(phases), list[Edge]()
    for phase in phases:
        require("symbolic_states", len(phases) / effort, "The number of phases")
        edges += (own := high.edges(phase))
        for target in (edge.target for edge in own if edge.target is not None):
            if not all(value.is_Integer for value in target):
                raise NeedsValues(*target)
            if target not in known:
                known.add(target)
                phases.append(target)
    for edge in (edge for edge in edges if edge.target is None):
        if edge.jump != -high.level or not high.is_rational:
            raise GiveUp(f'the jumps of rule "{edge.rule.name}" grow with the level')
    edges = [e if e.target is not None else replace(e, jump=sympy.S.Zero) for e in edges]
    if not general_clocks(edge.rule for edge in edges):
        return _Poisson(high, phases, by_means(high, edges), effort).prove()
    with contextlib.suppress(GiveUp):
        poisson = _Poisson(high, phases, by_means(high, edges), effort)
        proof = poisson.prove()
        if remark := poisson.holds_for_any_law(edges, proof):
            return replace(proof, remarks=[*proof.remarks, remark])
    proof = _Poisson(high, phases, by_transforms(high, edges), effort).prove()
    return replace(proof, remarks=[*proof.remarks, TRANSFORM_REMARK])


class _Poisson:
    def __init__(
        self, high: HighLevel, phases: list[Phase], edges: list[Edge], effort: float
    ) -> None:
        self.high, self.phases, self.edges, self.n = high, phases, edges, high.level
        self.field = field = high.field([x for e in edges for x in (e.rate, e.jump)], effort)
        self.rates, self.jumps = [field(e.rate) for e in edges], [field(e.jump) for e in edges]
        number = {phase: i for i, phase in enumerate([*phases, None])}
        live = [edge for edge, rate in zip(edges, self.rates, strict=True) if rate]
        source = np.array([number[edge.source] for edge in live], dtype=int)
        target = np.array([number[edge.target] for edge in live], dtype=int)
        classes = Graph(len(number), source, target, np.ones(len(live))).closed_classes()
        self.label = {
            p: int(c) for p, c in zip(phases, classes, strict=False) if c not in (-1, classes[-1])
        }
        # Left in, these would make h as large as the level.
        self.helping = [
            k
            for k, edge in enumerate(edges)
            if edge.source == edge.target not in self.label
            and self.rates[k].order(self.n) > 0
            and high.signs.sign(edge.jump) == -1
        ]
        for k in self.helping:
            self.jumps[k] = field.zero

    def _solve(self, moving: bool) -> dict[Hashable, Ratio]:
        """h by phase and d by class. Unless `moving`, h is the mean time to a fixed level."""
        field = self.field
        rows: dict[Phase, Equation] = {
            p: {self.label[p]: -field.one} if p in self.label else {None: field.one}
            for p in self.phases
        }
        for edge, rate, jump in zip(self.edges, self.rates, self.jumps, strict=True):
            add_term(rows[edge.source], None, rate * jump * int(moving))
            add_term(rows[edge.source], edge.source, -rate)
            if edge.target is not None:
                add_term(rows[edge.source], edge.target, rate)
        # h is zero in a phase of each class that the fastest rules do not leave.
        pace = dict.fromkeys(self.phases, -np.inf)
        for edge, rate in zip(self.edges, self.rates, strict=True):
            if edge.target != edge.source:
                pace[edge.source] = max(pace[edge.source], rate.order(self.n))
        roots = {self.label[p]: p for p in sorted(self.label, key=lambda p: -pace[p])}
        zeros: list[Equation] = [{root: field.one} for root in roots.values()]
        found = solve_linear([*rows.values(), *zeros], field)
        if found is None:
            raise GiveUp("Poisson's equation has no solution")
        return found

    def _check(self, h: dict[Phase, Ratio], slope: Ratio) -> dict[Phase, Ratio] | None:
        """The drift in each phase of V with this slope in the level, if the proof stands."""
        n, zero = self.n, self.field.zero
        drift, left_out = dict.fromkeys(self.phases, zero), dict.fromkeys(self.phases, -np.inf)
        change = {p: (value.derivative(n).order(n) if value else -np.inf) for p, value in h.items()}
        self.gains = []
        for edge, rate, jump in zip(self.edges, self.rates, self.jumps, strict=True):
            gain = rate * (
                jump * slope + (zero if edge.target is None else h[edge.target]) - h[edge.source]
            )
            drift[edge.source] += gain
            self.gains.append(gain)
            if jump and edge.target is not None:
                own = max(change[edge.target], slope.derivative(n).order(n))
                left_out[edge.source] = max(left_out[edge.source], rate.order(n) + own)
        exact = all(left_out[p] == -np.inf or left_out[p] < drift[p].order(n) for p in self.phases)
        return drift if exact else None

    def prove(self) -> Proof:
        field, n, high = self.field, self.n, self.high
        found = self._solve(moving=True)
        labels = sorted(set(self.label.values()))
        drifts = [found.get(label, field.zero) for label in labels]
        h = {phase: found.get(phase, field.zero) for phase in self.phases}
        size, rise = max(value.order(n) for value in h.values()), self._fastest_rise()
        if high.faded and (len(labels) != 1 or size > 0 or not drifts[0]):
            raise GiveUp("rates that vanish in the limit decide")
        if size < 1:
            function, slope = n + high.h, field.one
        elif not labels:
            times = self._solve(moving=False)
            function, slope, h = high.h, field.zero, {phase: times[phase] for phase in self.phases}
        else:
            function, slope = sympy.log(n) + high.h, 1 / field(n)
            h = {phase: value * slope for phase, value in h.items()}
        drift = self._check(h, slope)
        tame = max(value.order(n) for value in h.values()) <= 0 and (rise <= 1 or size < 1)
        if any(d and d.order(n) < 0 and high.signs.sign(d.lead(n).formula()) != 1 for d in drifts):
            raise GiveUp("the drift vanishes in the limit")
        if (
            drift is None
            or not tame
            or (size >= 1 and not high.is_rational)
            or any(d and (d * slope).order(n) < 0 < size for d in drifts)
        ):
            raise GiveUp(
                f"{n.name} can move far before the other variables have mixed, so its mean drift "
                "does not decide"
            )
        if any(drift[p] and (p not in self.label) and drift[p].order(n) < 0 for p in self.phases):
            raise GiveUp("the drift vanishes in the phases that are left for good")
        for phase, value in drift.items():
            expected = (
                found.get(self.label[phase], field.zero) * slope
                if phase in self.label
                else -field.one
            )
            if value - expected:
                raise GiveUp("the Lyapunov function has failed its check")
        if rise > 1 and any(d.order(n) < rise for d in drifts):
            raise GiveUp("the leading terms of rates that grow faster than the level cancel")
        if (
            any(e.jump and rate for e, rate in zip(self.edges, self.rates, strict=True))
            and not all(drifts)
            and labels
        ):
            drifts = [d or self._still(label) for d, label in zip(drifts, labels, strict=True)]
        constant = not any(edge.rate.has(n) for edge in self.edges)
        rest = "" if constant and not high.notes else "+ smaller terms"
        rows = [
            Row(spell_region(high, p, []), self._short(h[p]), self._leading(drift[p]), rest)
            for p in self.phases
        ]
        remarks = [RESET_REMARK] * any(edge.target is None for edge in self.edges)
        remarks += [HELP_REMARK] * bool(self.helping)
        return Proof(
            high,
            [d.lead(n) for d in drifts],
            [self._leading(d) for d in drifts],
            function,
            rows,
            constant,
            remarks,
        )

    def _still(self, label: int) -> Ratio:
        if not any(e.jump for e in self.edges if self.label.get(e.source) == label):
            raise GiveUp("in some phases the level never changes")
        return self.field.zero

    def _fastest_rise(self) -> float:
        rising = [
            r
            for e, r in zip(self.edges, self.rates, strict=True)
            if self.high.signs.sign(e.jump) not in (0, -1)
        ]
        return max((rate.order(self.n) for rate in rising), default=0)

    def holds_for_any_law(self, declared: list[Edge], proof: Proof) -> str:
        """Why the proof with exponential clocks holds for the declared ones; or nothing."""
        n, signs = self.n, self.high.signs
        if has_instants(self.high) and any(rate.order(n) > 0 for rate in self.rates):
            return ""
        by_order = all(
            d.has(n) and signs.sign(lead.formula()) == -1
            for d, lead in zip(proof.drifts, proof.leads, strict=True)
        )
        if by_order and self._fastest_rise() <= 0:
            return (
                "General clocks are shown as exponential ones with the same means. Any law with a "
                "finite mean leaves each phase a positive share of the time, and no more is used."
            )
        limits = [g.lead(n) if g.order(n) >= 0 else self.field.zero for g in self.gains]
        if only_means_matter(self.high, declared, limits):
            return MEANS_REMARK
        return ""

    def _leading(self, value: Ratio) -> sympy.Expr:
        n = self.n
        return self._short(value.lead(n)) * n ** int(value.order(n)) if value else sympy.S.Zero

    def _short(self, value: Ratio) -> sympy.Expr:
        if value.size > max(1000 // len(self.phases), 8):
            return sympy.Symbol(f"(a ratio of {value.size} terms)")
        return value.formula()
