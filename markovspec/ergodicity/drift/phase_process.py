"""The phase process at a frozen level, and its stationary distribution.

A state is a level (the value of the one unbounded variable) and a phase (everything else). If the
level is held still, the phases form a finite Markov chain; for a quasi-birth-death process its
generator is the sum of the three blocks. Its stationary vector weighs the rates at which the level
would rise and fall, which gives Neuts's mean drift condition.

A clock with a general law is made Markovian by stages, so a node of the process is a phase
together with a stage.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from markovspec.compiler.clocks.expansion import StageExpandedChain, expand
from markovspec.compiler.clocks.stages import Stages, erlang_stages, has_own_phases, phase_stages
from markovspec.compiler.levels.tail import RepeatingBlocks
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.errors import AccuracyError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.dense import phase_vector
from markovspec.solvers.gth.elimination import Elimination, Underflow
from markovspec.solvers.gth.factorization import ByDissection
from markovspec.solvers.gth.multifrontal import FrontalFactors
from markovspec.solvers.gth.stationary import cycle_times, unscale
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array, Backend

# Chooses the stages for the clocks of a chain, by the numbers of their rules.
Staging = Callable[[Chain, Backend], Mapping[int, Stages]]

_MOST_DENSE_NODES = 8  # up to here, a dense elimination has the least overhead
_RAREST_ROOT = 1e200  # the most time between two visits to it, in units of its own stay
_ROOT_ATTEMPTS = 4  # a new root is far likelier than the old, so more are never needed in practice


def same_mean(order: int) -> Staging:
    """A phase-type law keeps its phases. Any other becomes an Erlang law of the same mean."""

    def stages(chain: Chain, backend: Backend) -> dict[int, Stages]:
        return {
            clock.rule: phase_stages(clock.law.phases(), backend)
            if has_own_phases(clock.law)
            else erlang_stages(order, clock.law.mean(), backend)
            for clock in chain.instance.clocks
        }

    return stages


class PhaseProcess(NamedTuple):
    graph: Graph
    nodes: StageExpandedChain

    @property
    def timed(self) -> Array:
        """For each node, whether time passes in it. The others are only steps of a choice."""
        return self.nodes.timed[: self.graph.size]

    def inherited(self, values: Array) -> Array:
        """For each edge, the value of the level's edge that it comes from; 0 between stages."""
        return self.nodes.inherited(values)


def phase_process(pattern: RepeatingBlocks, rates: Array, staging: Staging) -> PhaseProcess:
    """The process in which the edges of a high level have these rates.

    A jump to a fixed level leaves the high levels, so here it changes no phase. The weights of the
    outcomes of a clock are taken as they are, even if they do not sum to 1.
    """
    backend = pattern.backend
    chain = pattern.chain.with_rates(pattern.tail.instance, rates)
    nodes = expand(chain, staging(chain, backend), backend)
    source = nodes.graph.source
    target = np.where(nodes.graph.target >= nodes.inside, source, nodes.graph.target)
    rate = nodes.graph.rate
    if pattern.function[chain.fires].any():  # `expand` has divided the weights by their sum
        firing_sources = chain.graph.source[chain.fires]
        weight_sums = backend.sum_by(firing_sources, rates[chain.fires], chain.graph.size)
        rate = np.where(nodes.inherited(chain.fires), rate * weight_sums[nodes.state[source]], rate)
    return PhaseProcess(Graph(nodes.inside, source, target, rate), nodes)


def stationary_shares(graph: Graph, classes: Array, backend: Backend) -> Array:
    """The stationary vector of each closed class, by elimination without subtraction.

    `classes` has the number of each node's closed class, or -1 for a transient node.
    """
    size = graph.size
    if size <= _MOST_DENSE_NODES and backend is FLOATS and not classes.any():
        matrix = np.bincount(graph.source * size + graph.target, graph.rate, size * size)
        times = phase_vector(matrix.reshape(size, size), FLOATS)
        return times / times.sum()
    roots = _slowest_nodes(graph, classes, backend)
    for attempts_left in reversed(range(_ROOT_ATTEMPTS)):
        others = np.setdiff1d(np.arange(size), roots)[::-1]
        try:
            factors = Elimination(graph, others, backend).finish()
            break
        except Underflow as error:  # the root is too rare for floats; this node is likelier
            if not attempts_left or classes[error.node] < 0:
                raise
            roots[classes[error.node]] = error.node
    times = unscale(*cycle_times(graph, factors, roots), backend, classes + 1)
    totals = backend.sum_by(classes + 1, times, len(roots) + 1)
    totals[0] = backend.one
    return times / totals[classes + 1]


def shares_by_dissection(graph: Graph, rates: Array, closed: Array, points: Array) -> Array | None:
    """The stationary vectors of a large `graph`, for each row of `rates` on its edges.

    The mask `closed` is its one closed class, and `points` are the coordinates of its nodes. The
    order of the elimination is found once. The result is None if floats may not have sufficed.
    """
    is_move = (graph.source != graph.target) & closed[graph.source]
    moves = graph.only(is_move).among(closed)
    if not len(moves.rate) or not FLOATS.is_compiled(moves.size**2):
        return None
    root = int(_slowest_nodes(moves, np.zeros(moves.size, dtype=np.int64), FLOATS)[0])
    method = ByDissection(moves, np.delete(np.arange(moves.size), root), FLOATS, points[closed])
    shares = np.zeros((len(rates), graph.size))
    for row, rate in enumerate(rates[:, is_move]):
        try:
            factors = FrontalFactors(method.analysis, rate)
        except (AccuracyError, Unsuitable):
            return None
        times = factors.times(np.bincount(moves.target, rate * (moves.source == root), moves.size))
        times[root] = 1
        if not times.sum() < _RAREST_ROOT:
            return None
        shares[row, closed] = times / times.sum()
    return shares


def _slowest_nodes(graph: Graph, classes: Array, backend: Backend) -> Array:
    """In each closed class, the node that is left most slowly. It is probably a likely one."""
    moving = graph.only(graph.source != graph.target)
    order = np.argsort(backend.sum_by(moving.source, moving.rate, graph.size), kind="stable")
    labels, first = np.unique(classes[order], return_index=True)
    return order[first[labels >= 0]]


def mean_flows(graph: Graph, classes: Array, share: Array, jump: Array, backend: Backend) -> Array:
    """For each closed class, the sum over its edges of stationary probability * rate * jump."""
    used = np.flatnonzero((classes[graph.source] >= 0) & (jump != 0))
    flows = share[graph.source[used]] * graph.rate[used] * jump[used]
    return backend.sum_by(classes[graph.source[used]], flows, classes.max() + 1)
