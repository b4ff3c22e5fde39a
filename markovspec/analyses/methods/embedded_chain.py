"""A finite chain with clocks, solved by its stages or at the clocks' starts.

Stages that count events cost as many nodes as there are events in a clock's time. For fixed and
uniform times X there is a way whose cost hardly grows with the rates. Let T be the generator while
the clock runs. From a start, F = E[exp(T X)] gives the state in which it fires, and W, the mean
integral of exp(T t) up to X, the times spent meanwhile. Those define the embedded chain.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from gmpy2 import mpq

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.clocks.actions import DROP, FIRE, KEEP, clock_actions, running
from markovspec.compiler.clocks.expansion import expand, expand_stages
from markovspec.compiler.clocks.stages import choose_stages, erlang_stages, fastest_events
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.states.chain import Chain
from markovspec.language.instance import Clock
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.stationary import imbalance
from markovspec.solvers.method import Cost, Method, Unsuitable
from markovspec.solvers.transient.squaring import Banded, MatrixExponential
from markovspec_backends import Array, Backend

NODE_WORK = 1600  # to write out and solve one node with a stage
MATRIX_SPEED = 36  # multiply-adds in a unit of work, counted as if the band were full


class StateTimes(NamedTuple):
    """The time in each state and the firings of its clock, up to a factor."""

    time: Array
    fired: Array | None
    used: Array  # a mask of the recurrent states
    method: str
    residual: Callable[[], float]
    extent: Extent
    stages: int


Solver = Callable[[Graph, Array, Array], tuple[Array, str]]  # from levels and coordinates


@dataclass
class ClockMethod(Method):
    chain: Chain
    levels: Array
    cut: TruncationSettings
    backend: Backend
    solver: Solver
    is_class: bool  # are the chain's states known to communicate?

    @abstractmethod
    def solve(self) -> StateTimes: ...

    def _events(self, clock: Clock) -> float:
        """The mean number of uniformized events in the clock's time."""
        mean = clock.law.mean()
        return (
            float(min(fastest_events(self.chain, clock, self.backend) * mean, 1e200))
            if mean < math.inf
            else 0
        )


class ByStages(ClockMethod):
    def cost(self) -> Cost:
        counted = [
            self._events(clock) for clock in self.chain.instance.clocks if clock.law.pieces()
        ]
        stages = 1 + sum(2 * events + 20 for events in counted)
        return Cost(NODE_WORK * stages * self.chain.inside * self.backend.cost, is_guess=True)

    def solve(self) -> StateTimes:
        chain, backend = self.chain, self.backend
        nodes = expand_stages(chain, self.cut, backend)
        is_class = nodes.graph is chain.graph and self.is_class
        kept = np.ones(chain.inside, dtype=bool) if is_class else nodes.recurrent(nodes.graph)
        graph, vector = nodes.graph.among(kept), backend.zeros(len(kept))
        vector[kept], method = self.solver(
            graph, self.levels[nodes.state][kept], nodes.points()[kept]
        )
        used = np.logical_or.reduceat(kept, nodes.first[:-1])
        extent = Extent(
            {},
            0,
            len(nodes.graph.rate),
            nodes.rough,
            nodes.long_clock,
            chain.lumped(backend),
            int(used.sum()),
        )
        residual = functools.partial(imbalance, graph, vector[kept], backend)
        return StateTimes(
            *nodes.by_state(vector, backend),
            used,
            method,
            residual,
            extent,
            int(nodes.stage.max()) + 1,
        )


class AtStarts(ClockMethod):
    @functools.cached_property
    def _clocks(self) -> list[Clock]:
        return [c for c in self.chain.instance.clocks if c.law.pieces() and self._events(c) > 1]

    @functools.cached_property
    def _band(self) -> int:
        """A guess: in one time the level passes the phases once, and some thirty further levels."""
        phases = int(np.bincount(self.levels - self.levels.min()).max())
        return min(self.chain.inside, phases * (phases + 30))

    def cost(self) -> Cost:
        chain, backend, band = self.chain, self.backend, self._band + 32
        if not self._clocks or not backend.eps or (chain.holds >= 0).any():
            raise Unsuitable("no fixed or uniform time runs against many events")
        products = sum(
            len(c.law.pieces() or ()) * 2 * (math.log2(self._events(c)) + 8) for c in self._clocks
        )
        speed = MATRIX_SPEED if backend.bounded_range else 1 / backend.cost
        return Cost(
            chain.inside * band * (products * band / speed + 300),
            chain.inside * band * (100 + 6 * backend.itemsize),
        )

    def _matrices(self, clock: Clock, graph: Graph, exits: Array) -> tuple[Graph, Graph]:
        """F and W."""
        backend, negligible = self.backend, self.cut.negligible
        tile = 96 if self._band > 600 else 32 if backend.bounded_range else 8
        exponential, fired, spent = (
            MatrixExponential(graph, exits, tile, negligible, backend),
            Banded({}),
            Banded({}),
        )
        for chance, low, high in clock.law.pieces() or ():
            ends, times = exponential.at(low, 1)
            if high > low:
                _, within, later = (
                    x * backend.number(1 / (high - low)) for x in exponential.at(high - low, 2)
                )
                ends, times = ends @ within, times + ends @ later
            fired, spent = (
                fired + ends * backend.number(chance),
                spent + times * backend.number(chance),
            )
        least = backend.number(negligible)
        return fired.graph(graph.size, least), spent.graph(graph.size, least / exponential.rate)

    def solve(self) -> StateTimes:
        """A state with such a clock gets three nodes: for its start, its firing and its end."""
        chain, backend = self.chain, self.backend
        single = {clock.rule: erlang_stages(1, mpq(1), backend) for clock in self._clocks}
        nodes = expand(chain, choose_stages([chain], self.cut, backend, given=single), backend)
        graph, size, clock_of = nodes.graph, nodes.graph.size, running(chain)
        action, levels = (
            nodes.inherited(clock_actions(chain, clock_of[:, None])),
            self.levels[nodes.state],
        )
        squared = np.isin(clock_of, list(single))[nodes.state]
        shift = squared[graph.source] * np.where(action == FIRE, size, 2 * size)
        embedded = Graph(3 * size, graph.source + shift, graph.target, graph.rate)
        embedded, times = embedded.only(~squared[graph.source] | (action != KEEP)), []
        for clock in self._clocks:
            own = np.flatnonzero(clock_of[nodes.state] == clock.rule)
            own, place = own[np.argsort(levels[own], kind="stable")], np.full(size, -1)
            place[own] = np.arange(len(own))
            keeps, drops = (
                graph.only((place[graph.source] >= 0) & (action == a)) for a in (KEEP, DROP)
            )
            exits = backend.sum_by(place[drops.source], drops.rate, len(own))
            fired, spent = self._matrices(
                clock, Graph(len(own), place[keeps.source], place[keeps.target], keeps.rate), exits
            )
            dropped = spent.only(exits[spent.target] != 0)
            embedded = embedded.plus(own[fired.source], own[fired.target] + size, fired.rate)
            embedded = embedded.plus(
                own[dropped.source],
                own[dropped.target] + 2 * size,
                dropped.rate * exits[dropped.target],
            )
            times.append(Graph(size, own[spent.source], own[spent.target], spent.rate))
        moving = np.bincount(embedded.source, minlength=embedded.size) > 0
        kept, vector = moving.copy(), backend.zeros(embedded.size)
        classes = embedded.among(moving).closed_classes()
        if classes.max() > 0 or not moving[embedded.target].all():
            raise Unsuitable("without its rarest moves the embedded chain falls apart")
        kept[moving] = classes == 0
        closed, points = embedded.among(kept), np.tile(nodes.points(), (3, 1))
        vector[kept], method = self.solver(closed, np.tile(levels, 3)[kept], points[kept])
        starts, firings = vector[:size], np.add.reduceat(vector[size : 2 * size], nodes.first[:-1])
        time, others = nodes.by_state(starts * ~squared, backend)
        for spent in times:
            time += backend.sum_by(
                nodes.state[spent.target], starts[spent.source] * spent.rate, len(time)
            )
        lumped, edges = (
            max(chain.lumped(backend), self.cut.negligible),
            len(embedded.rate) + sum(len(x.rate) for x in times),
        )
        extent, residual = (
            Extent(
                {},
                0,
                edges,
                True,
                nodes.long_clock,
                lumped,
                len(np.unique(nodes.state[kept[:size]])),
            ),
            functools.partial(imbalance, closed, vector[kept], backend),
        )
        return StateTimes(
            time,
            firings + others,
            time != 0,
            f"embedded chain by squaring, {method}",
            residual,
            extent,
            64,
        )
