"""The Markov chain of the phases with the level frozen at a large n, and its Poisson equation.

The level n is the unbounded variable, and the phase is the rest of the state. Let Q(n) be the
generator of the phases, with entries that are rational functions of n and of the parameters. For a
reward r that is earned in each phase, Poisson's equation is

    r + Q h = d.

In a closed class of phases, d is one number: the long-run mean of r. In a transient phase we ask
for d = -1 instead, which determines h there. A jump that takes the level down to a fixed value
counts as a way out of the phases, to a state in which h is 0.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from markovspec.ergodicity.phase_process.failures import GiveUp
from markovspec.ergodicity.phase_process.high_level import Edge, HighLevel, Phase
from markovspec.solvers.exact_elimination import add_term
from markovspec.solvers.graphs.graph import Graph
from markovspec.symbolic.algebra.rational_functions import Equation, Ratio, solve_linear


class PoissonSolution(NamedTuple):
    h: dict[Phase, Ratio]
    means: dict[int, Ratio]  # d, by the label of each closed class


class PhaseChain:
    """`rates` and `jumps` are those of `edges`, as rational functions."""

    def __init__(
        self, high: HighLevel, phases: list[Phase], edges: list[Edge], effort: float
    ) -> None:
        self.n = high.level
        self.phases = phases
        self.edges = edges
        self.field = high.field([x for edge in edges for x in (edge.rate, edge.jump)], effort)
        self.rates = [self.field(edge.rate) for edge in edges]
        self.jumps = [self.field(edge.jump) for edge in edges]
        # The last node of the graph, which no edge leaves, stands for the low levels.
        node = {phase: number for number, phase in enumerate([*phases, None])}
        live = [edge for edge, rate in zip(edges, self.rates, strict=True) if rate]
        sources = np.array([node[edge.source] for edge in live], dtype=int)
        targets = np.array([node[edge.target] for edge in live], dtype=int)
        self._graph = Graph(len(node), sources, targets, np.ones(len(live)))
        *labels, low_label = self._graph.closed_classes().tolist()
        # The label of the closed class of each recurrent phase.
        self.class_of: dict[Phase, int] = {
            phase: label
            for phase, label in zip(phases, labels, strict=True)
            if label not in (-1, low_label)
        }
        self.classes = sorted(set(self.class_of.values()))

    def all_lead_to_a_class(self) -> bool:
        """Can some closed class be reached from every phase, and not only the low levels?"""
        recurrent = np.flatnonzero([phase in self.class_of for phase in self.phases])
        return bool(self._graph.reached(recurrent, backward=True)[:-1].all())

    def solve(self, rewards: Sequence[Ratio]) -> PoissonSolution:
        """The solution for the reward rate r that each edge contributes to its source."""
        one, zero = self.field.one, self.field.zero
        # The unknowns are named by the phases and the labels. None stands for the constant term.
        equations: dict[Phase, Equation] = {
            phase: {self.class_of[phase]: -one} if phase in self.class_of else {None: one}
            for phase in self.phases
        }
        for edge, rate, reward in zip(self.edges, self.rates, rewards, strict=True):
            equation = equations[edge.source]
            add_term(equation, None, reward)
            add_term(equation, edge.source, -rate)
            if edge.target is not None:
                add_term(equation, edge.target, rate)
        zeros: list[Equation] = [{phase: one} for phase in self._slowest_phases()]
        values: dict[Hashable, Ratio] | None = solve_linear(
            [*equations.values(), *zeros], self.field
        )
        if values is None:
            raise GiveUp("Poisson's equation has no solution")
        h = {phase: values.get(phase, zero) for phase in self.phases}
        return PoissonSolution(h, {label: values.get(label, zero) for label in self.classes})

    def _slowest_phases(self) -> list[Phase]:
        """In each class, a phase that is left at the lowest power of n. There h is set to 0."""
        exit_order = dict.fromkeys(self.phases, -math.inf)
        for edge, rate in zip(self.edges, self.rates, strict=True):
            if edge.target != edge.source:
                exit_order[edge.source] = max(exit_order[edge.source], rate.order(self.n))
        fastest_first = sorted(self.class_of, key=lambda phase: -exit_order[phase])
        return list({self.class_of[phase]: phase for phase in fastest_first}.values())

    def change(self, h: dict[Phase, Ratio], edge: Edge) -> Ratio:
        """The change of h along an edge."""
        after = self.field.zero if edge.target is None else h[edge.target]
        return after - h[edge.source]

    def largest_order(self, h: dict[Phase, Ratio]) -> float:
        """The power of n that the largest value of h is of the size of."""
        return max(value.order(self.n) for value in h.values())
