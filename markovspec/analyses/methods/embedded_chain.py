"""The stationary distribution of a finite chain in which general clocks run, in two ways.

*By stages.* Each clock gets a supplementary variable: its phase, or the number of uniformized
events since it started. A *node* is a state with those stages, and the nodes form an ordinary
Markov chain. That costs as many nodes as there are events in a clock's time.

*At the clocks' starts.* For a fixed or uniform time X there is a way whose cost hardly grows with
the rates. Let T be the generator while the clock runs. From a start,

    F = E[exp(T X)]                            gives the state in which the clock fires, and
    W = E[integral of exp(T t) over 0 < t < X] the mean times spent in each state meanwhile.

These define the chain embedded at the starts, as for a Markov regenerative process. Its stationary
vector, times W, gives the time in each state.

Both give the share of time in each state and the rate at which a clock fires there, up to a
factor. They also say how these would change if the chain were truncated at a lower level.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from gmpy2 import mpq

from markovspec.analyses.truncation.distortion import moved_flow
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import Tops
from markovspec.compiler.clocks.actions import DROP, FIRE, KEEP, clock_actions, running
from markovspec.compiler.clocks.expansion import StageExpandedChain, expand, expand_stages
from markovspec.compiler.clocks.stages import choose_stages, erlang_stages, fastest_events
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.states.chain import Chain
from markovspec.language.binding import Clock
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.stationary import imbalance
from markovspec.solvers.levels.finite_qbd import Solved
from markovspec.solvers.method import Cost, Method, Unsuitable
from markovspec_backends import Array, Backend, Number, lazy_import

NODE_WORK = 1600  # operations to write out and solve one node
MATRIX_SPEED = 36  # multiply-adds in the time of one operation, counted as if the band were full
LEVELS_IN_ONE_TIME = 30  # a guess at how far the level moves while a clock runs
STEPS_TO_RECURRENCE = 3  # a start that is not recurrent leads to a firing, and that to a start

Solver = Callable[[Graph, Array, Array], Solved]  # of a chain with each node's level and point


class StateChange(NamedTuple):
    """Signed changes of `StateTimes.time` and `.fired`, and a bound on the sum of their errors."""

    time: Array
    fired: Array | None
    unresolved: Number


class StateTimes(NamedTuple):
    """The time in each state and the firings of its clock, up to a common factor."""

    time: Array
    fired: Array | None
    used: Array  # a mask of the recurrent states
    method: str
    residual: Callable[[], float]  # the share of the flow that does not balance
    extent: Extent
    stages: int  # the most that a state has
    lower_cut: Callable[[Tops], StateChange]  # if some variables ended at these lower values


@dataclass
class ClockMethod(Method):
    """A way to solve `chain`, each of whose states has one of `levels`."""

    chain: Chain
    levels: Array
    cut: TruncationSettings
    backend: Backend
    solver: Solver
    is_class: bool  # are the chain's states known to communicate?

    @abstractmethod
    def solve(self) -> StateTimes: ...

    def _events(self, clock: Clock) -> float:
        """The mean number of uniformized events in the clock's time; 0 if that is infinite."""
        mean = clock.law.mean()
        if mean == math.inf:
            return 0
        return float(min(fastest_events(self.chain, clock, self.backend) * mean, 1e200))


class ByStages(ClockMethod):
    """The chain of the nodes. It also serves a model without clocks, whose nodes are its states."""

    def cost(self) -> Cost:
        """Only fixed and uniform times are counted, as the rival method differs in nothing else."""
        events = [self._events(clock) for clock in self.chain.instance.clocks if clock.law.pieces()]
        stages = 1 + sum(2 * mean + 20 for mean in events)  # enough for a Poisson count's tail
        return Cost(NODE_WORK * stages * self.chain.inside * self.backend.cost, is_guess=True)

    def solve(self) -> StateTimes:
        chain, backend = self.chain, self.backend
        nodes = expand_stages(chain, self.cut, backend)
        if nodes.graph is chain.graph and self.is_class:
            recurrent = np.ones(chain.inside, dtype=bool)
        else:
            recurrent = nodes.recurrent(nodes.graph)
        graph = nodes.graph.among(recurrent)
        points = nodes.points() if recurrent.all() else nodes.points()[recurrent]
        solved = self.solver(graph, self.levels[nodes.state][recurrent], points)
        vector = solved.distribution(backend)

        def by_state(weights: Array) -> tuple[Array, Array | None]:
            return nodes.by_state(_placed(weights, recurrent, backend), backend)

        def flow_of(edges: Array) -> Array:
            return vector[graph.source[edges]] * graph.rate[edges]

        def lower_cut(tops: Tops) -> StateChange:
            response = solved.respond(moved_flow(graph, flow_of, points, tops, backend))
            return StateChange(*by_state(response.change), response.unresolved)

        used = np.logical_or.reduceat(recurrent, nodes.first[:-1])
        extent = Extent(
            tops={},
            states=0,
            edges=len(nodes.graph.rate),
            approximate=nodes.rough,
            long_clock=nodes.long_clock,
            lumped=chain.lumped(backend),
            reached=int(used.sum()),
        )
        residual = functools.partial(imbalance, graph, vector, backend)
        stages = int(nodes.stage.max()) + 1
        return StateTimes(
            *by_state(vector), used, solved.method, residual, extent, stages, lower_cut
        )


class _Embedded(NamedTuple):
    """The embedded chain. For each of `nodes` it has three: a start, a firing and an interruption.

    The last two are used only where the clock is one of those that are `squared`.
    """

    nodes: StageExpandedChain  # in which those clocks have a single stage
    squared: Array  # a mask of the nodes in which one of them runs
    graph: Graph
    sojourns: list[Graph]  # W of each of them, from starts to nodes

    def by_state(self, weights: Array, backend: Backend) -> tuple[Array, Array]:
        """The time in each state and the firings there, from weights of the embedded chain."""
        nodes, size = self.nodes, self.nodes.graph.size
        starts = weights[:size]
        time, fired = nodes.by_state(starts * ~self.squared, backend)
        for sojourn in self.sojourns:
            spent = starts[sojourn.source] * sojourn.rate
            time += backend.sum_by(nodes.state[sojourn.target], spent, len(time))
        return time, fired + np.add.reduceat(weights[size : 2 * size], nodes.first[:-1])


class AtStarts(ClockMethod):
    """The embedded chain, with F and W by scaling and squaring of banded matrices."""

    @functools.cached_property
    def _clocks(self) -> list[Clock]:
        """The clocks with fixed or uniform times, against which more than one event runs."""
        clocks = self.chain.instance.clocks
        return [clock for clock in clocks if clock.law.pieces() and self._events(clock) > 1]

    @functools.cached_property
    def _band(self) -> int:
        """A guess at the width of F: the level passes the phases once, and some further levels."""
        phases = int(np.bincount(self.levels - self.levels.min()).max())
        return min(self.chain.inside, phases * (phases + LEVELS_IN_ONE_TIME))

    def cost(self) -> Cost:
        """The constants are measured: a tile of the band, and the work and bytes for an entry."""
        chain, backend = self.chain, self.backend
        if not self._clocks or not backend.eps or (chain.holds >= 0).any():
            raise Unsuitable("no fixed or uniform time runs against many events")
        band = self._band + 32
        products = sum(
            2 * len(clock.law.pieces() or ()) * (math.log2(self._events(clock)) + 8)
            for clock in self._clocks
        )
        speed = MATRIX_SPEED if backend.bounded_range else 1 / backend.cost
        entries = chain.inside * band
        return Cost(
            entries * (products * band / speed + 300), entries * (100 + 6 * backend.itemsize)
        )

    def _tile(self) -> int:
        """The side of the dense tiles in which a band is held; wide bands gain from large ones."""
        if self._band > 600:
            return 96
        return 32 if self.backend.bounded_range else 8

    def _matrices(self, clock: Clock, moves: Graph, exits: Array) -> tuple[Graph, Graph]:
        """F and W, where T has the rates `moves`, and the clock is interrupted at rates `exits`."""
        with lazy_import:  # most solves have no such clock
            from markovspec.solvers.transient.squaring import Banded, MatrixExponential

        backend, negligible = self.backend, self.cut.negligible
        exponential = MatrixExponential(moves, exits, self._tile(), negligible, backend)
        fired, spent = Banded({}), Banded({})
        for chance, low, high in clock.law.pieces() or ():  # X is uniform from low to high
            at_end, meanwhile = exponential.at(low, 1)
            if high > low:
                density = backend.number(1 / (high - low))
                _, integral, second_integral = exponential.at(high - low, 2)
                meanwhile = meanwhile + at_end @ (second_integral * density)
                at_end = at_end @ (integral * density)
            fired = fired + at_end * backend.number(chance)
            spent = spent + meanwhile * backend.number(chance)
        least = backend.number(negligible)
        return fired.graph(moves.size, least), spent.graph(moves.size, least / exponential.rate)

    def _embed(self) -> _Embedded:
        chain, backend = self.chain, self.backend
        single = {clock.rule: erlang_stages(1, mpq(1), backend) for clock in self._clocks}
        nodes = expand(chain, choose_stages([chain], self.cut, backend, given=single), backend)
        graph, size = nodes.graph, nodes.graph.size
        clock_of = running(chain)
        action = nodes.inherited(clock_actions(chain, clock_of[:, None]))
        squared = np.isin(clock_of, list(single))[nodes.state]
        # A jump that ends such a clock leaves from the node of the firing, or of the interruption.
        shift = squared[graph.source] * np.where(action == FIRE, size, 2 * size)
        embedded = Graph(3 * size, graph.source + shift, graph.target, graph.rate)
        embedded = embedded.only(~squared[graph.source] | (action != KEEP))
        sojourns = []
        for clock in self._clocks:
            runs = np.flatnonzero(clock_of[nodes.state] == clock.rule)
            runs = runs[np.argsort(self.levels[nodes.state[runs]], kind="stable")]  # for a band
            row = np.full(size, -1)
            row[runs] = np.arange(len(runs))
            keeps = graph.only((row[graph.source] >= 0) & (action == KEEP))
            drops = graph.only((row[graph.source] >= 0) & (action == DROP))
            exits = backend.sum_by(row[drops.source], drops.rate, len(runs))
            moves = Graph(len(runs), row[keeps.source], row[keeps.target], keeps.rate)
            fired, spent = self._matrices(clock, moves, exits)
            embedded = embedded.plus(runs[fired.source], runs[fired.target] + size, fired.rate)
            ended = spent.only(exits[spent.target] != 0)
            chance = ended.rate * exits[ended.target]
            embedded = embedded.plus(runs[ended.source], runs[ended.target] + 2 * size, chance)
            sojourns.append(Graph(size, runs[spent.source], runs[spent.target], spent.rate))
        return _Embedded(nodes, squared, embedded, sojourns)

    def solve(self) -> StateTimes:
        backend, embedded = self.backend, self._embed()
        nodes, size = embedded.nodes, embedded.nodes.graph.size
        recurrent = _closed_class(embedded.graph)
        closed = embedded.graph.among(recurrent)
        levels = np.tile(self.levels[nodes.state], 3)[recurrent]
        solved = self.solver(closed, levels, np.tile(nodes.points(), (3, 1))[recurrent])
        vector = solved.distribution(backend)
        weights = _placed(vector, recurrent, backend)
        time, fired = embedded.by_state(weights, backend)

        def flow_of(edges: Array) -> Array:
            source = nodes.graph.source[edges]
            state = nodes.state[source]
            is_firing = nodes.inherited(self.chain.fires)[edges]
            while_squared = np.where(is_firing, fired[state], time[state])
            weight = np.where(embedded.squared[source], while_squared, weights[source])
            return weight * nodes.graph.rate[edges]

        def lower_cut(tops: Tops) -> StateChange:
            """For this estimate, a clock starts afresh after a jump across the cut."""
            source = backend.zeros(3 * size)
            source[:size] = moved_flow(nodes.graph, flow_of, nodes.points(), tops, backend)
            change, source = _lead_into(recurrent, embedded.graph, source, backend)
            response = solved.respond(source[recurrent])
            change[recurrent] = response.change
            return StateChange(*embedded.by_state(change, backend), response.unresolved)

        extent = Extent(
            tops={},
            states=0,
            edges=sum(len(graph.rate) for graph in (embedded.graph, *embedded.sojourns)),
            approximate=True,
            long_clock=nodes.long_clock,
            lumped=max(self.chain.lumped(backend), self.cut.negligible),
            reached=len(np.unique(nodes.state[recurrent[:size]])),
        )
        method = f"embedded chain by squaring, {solved.method}"
        residual = functools.partial(imbalance, closed, vector, backend)
        stages = 64  # there are none, but the squarings round about as much as so many would
        return StateTimes(time, fired, time != 0, method, residual, extent, stages, lower_cut)


def _placed(values: Array, mask: Array, backend: Backend) -> Array:
    """A vector with `values` where `mask` holds, and zeros elsewhere."""
    vector = backend.zeros(len(mask))
    vector[mask] = values
    return vector


def _closed_class(embedded: Graph) -> Array:
    """A mask of the recurrent nodes. Negligible entries of F were dropped, which may split them."""
    is_left = np.bincount(embedded.source, minlength=embedded.size) > 0
    classes = embedded.among(is_left).closed_classes()
    if classes.max() > 0 or not is_left[embedded.target].all():
        raise Unsuitable("without its rarest moves the embedded chain falls apart")
    recurrent = is_left.copy()
    recurrent[is_left] = classes == 0
    return recurrent


def _lead_into(
    recurrent: Array, graph: Graph, flow: Array, backend: Backend
) -> tuple[Array, Array]:
    """Follow a flow into nodes until it is in `recurrent` ones.

    Returns the weights that it leaves in the other nodes on its way, and where it has arrived.
    """
    edges = graph.only(~recurrent[graph.source])
    exits = backend.sum_by(edges.source, edges.rate, graph.size)
    transient = np.flatnonzero(exits != 0)
    weights = backend.zeros(graph.size)
    for _ in range(STEPS_TO_RECURRENCE):
        visit = backend.zeros(graph.size)
        visit[transient] = flow[transient] / exits[transient]
        weights += visit
        arriving = backend.sum_by(edges.target, visit[edges.source] * edges.rate, graph.size)
        flow = flow * recurrent + arriving
    if np.abs(flow[~recurrent]).sum() > np.abs(flow).sum() / 100:
        raise Unsuitable("the flow stays in nodes that are not recurrent")
    return weights, flow
