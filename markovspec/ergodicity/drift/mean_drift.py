"""The phase process at a frozen level, and the mean rates at which it moves the level."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec.compiler.clocks.expansion import expand
from markovspec.compiler.clocks.stages import Stages, erlang_stages, has_own_phases, phase_stages
from markovspec.compiler.levels.tail import RepeatingBlocks
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.errors import AccuracyError
from markovspec.language.expressions import evaluate
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.dense import phase_vector
from markovspec.solvers.gth.elimination import Elimination, Underflow
from markovspec.solvers.gth.stationary import cycle_times, unscale
from markovspec_backends import Array, Backend, Multiprecision, Number

WIDE = Multiprecision(25)
LIMIT_BITS = 4096  # at the level 2**4096, a rational function is its leading term


@dataclass(frozen=True)
class MeanDrift:
    """Mean rates in one closed class of phases. All are gmpy2 numbers."""

    up: Any
    down: Any  # by jumps of bounded size
    far_down: Any  # by jumps in proportion to the level
    resets: Any  # the rate of jumps to a fixed level
    wander: Any  # a bound on how far the level moves before the phase has mixed


class TooSlow(Exception):
    """The phase process is too large for interpreted arithmetic."""


Staging = Callable[[Chain, Backend], Mapping[int, Stages]]


def same_mean(order: int) -> Staging:
    """Stages with an Erlang law of the same mean for each law of many phases, or of none."""

    def stages(chain: Chain, backend: Backend) -> dict[int, Stages]:
        return {
            clock.rule: phase_stages(clock.law.phases(), backend)
            if has_own_phases(clock.law)
            else erlang_stages(order, clock.law.mean(), backend)
            for clock in chain.instance.clocks
        }

    return stages


def phase_process(
    pattern: RepeatingBlocks, level: int, staging: Staging
) -> tuple[Graph, Callable[[Array], Array]]:
    """The phase process, in which a jump to a fixed level changes no phase."""
    chain = pattern.at(level)
    nodes = expand(chain, staging(chain, pattern.backend), pattern.backend)
    source, target = nodes.graph.source, nodes.graph.target
    target = np.where(target >= nodes.inside, source, target)
    return Graph(nodes.inside, source, target, nodes.graph.rate), nodes.inherited


def slowest_nodes(graph: Graph, classes: Array, backend: Backend) -> Array:
    """In each closed class, the node that is left most slowly. It is probably a likely one."""
    moving = graph.only(graph.source != graph.target)
    order = np.argsort(backend.sum_by(moving.source, moving.rate, graph.size), kind="stable")
    labels, first = np.unique(classes[order], return_index=True)
    return order[first[labels >= 0]]


def class_vectors(
    graph: Graph, classes: Array, roots: Array, backend: Backend
) -> tuple[Array, Any]:
    """The stationary vector of each class, and the factors that lead to the roots.

    A root that is too rare for floats is replaced, in place, by the node at which that shows.
    """
    for attempt in range(4):
        elimination = Elimination(graph, np.setdiff1d(np.arange(graph.size), roots)[::-1], backend)
        try:
            if backend is WIDE and not elimination.advance(1e6 + 500 * graph.size):
                raise TooSlow
            factors = elimination.finish()
            break
        except Underflow as error:
            if attempt == 3 or classes[error.node] < 0:
                raise
            roots[classes[error.node]] = error.node
    times = unscale(*cycle_times(graph, factors, roots), backend, classes + 1)
    totals = backend.sum_by(classes + 1, times, len(roots) + 1)
    totals[0] = backend.one
    return times / totals[classes + 1], factors


def mean_flows(graph: Graph, classes: Array, share: Array, jump: Array, backend: Backend) -> Array:
    """For each closed class, the sum over its edges of stationary probability * rate * jump."""
    used = np.flatnonzero((classes[graph.source] >= 0) & (jump != 0))
    flows = share[graph.source[used]] * graph.rate[used] * jump[used]
    return backend.sum_by(classes[graph.source[used]], flows, classes.max() + 1)


def balances(pattern: RepeatingBlocks, level: int, staging: Staging) -> list[MeanDrift]:
    backend = pattern.backend
    graph, inherited = phase_process(pattern, level, staging)
    classes = graph.closed_classes()
    roots = slowest_nodes(graph, classes, backend)
    share, factors = class_vectors(graph, classes, roots, backend)
    jump, slope = inherited(pattern.mean_jumps()), inherited(pattern.slope)

    rises, falls = (np.where(x > 0, x, backend.zero) for x in (jump, -jump))
    far = backend.array(slope) * backend.number(level) if slope.any() else slope
    steps = [
        np.where(slope > 0, far, rises),
        falls,
        np.where(slope < 0, -far, 0),
        1 * (slope == -1),
    ]
    wander = 0
    if pattern.varies.any():
        members = [np.flatnonzero(classes == label) for label in range(len(roots))]
        likeliest = np.array([nodes[share[nodes].argmax()] for nodes in members])
        if (share[roots] < 1e-30 * share[likeliest]).any():
            factors, roots = class_vectors(graph, classes, likeliest, backend)[1], likeliest
        falls = np.where(classes[graph.source] < 0, backend.zero, falls)  # there they only help
        speed = backend.sum_by(graph.source, graph.rate * (rises + falls), graph.size)
        speed = np.minimum(speed, backend.number(level) ** 3) if slope.any() else speed
        speed[roots] = backend.zero
        wander = factors.gains(speed).max()
    sums = [mean_flows(graph, classes, share, step, backend).tolist() for step in steps]
    return [
        MeanDrift(*(x if backend.eps == 0 else mpfr(x) for x in (*row, wander)))
        for row in zip(*sums, strict=True)
    ]


def _leading_terms(pattern: RepeatingBlocks) -> tuple[Array, Array]:
    """For each of the rational functions of the level, its degree and its leading coefficient."""
    tail, level = pattern.tail, 1 << LIMIT_BITS
    degrees, leads = [0], [1.0]
    for factor in pattern.factors:
        for point in zip(*(column.tolist() for column in factor.columns.values()), strict=True):
            state = dict(zip(factor.columns, map(int, point), strict=True))
            near, far = (
                mpfr(evaluate(factor.formula, state | {tail.name: state[tail.name] + step}))
                for step in (level * tail.period, 2 * level * tail.period)
            )
            degrees.append(round(float(gmpy2.log2(far / near))) if near > 0 < far else -1)
            leads.append(float(gmpy2.mul_2exp(near, -LIMIT_BITS * max(degrees[-1], 0))))
    return np.array(degrees), np.array(leads)


def limiting_drift(pattern: RepeatingBlocks, staging: Staging) -> MeanDrift | None:
    """The balance in the limit of high levels, in floats; None unless that limit is regular.

    In the limit, a phase is left by its edges of the highest degree alone, and at once if that
    degree is positive. If the chain of these jumps has one closed class, then its stationary
    vector is the limit of those at finite levels, and the phase mixes within a bounded number of
    jumps. If that class has a phase that takes time, the mean rates converge too.
    """
    if not pattern.tail.rational or pattern.slope.any():
        return None
    if pattern.function[pattern.chain.fires].any():
        return None
    degrees, leads = (part[pattern.function] for part in _leading_terms(pattern))
    chain, jump = pattern.chain, pattern.mean_jumps()
    rate = chain.graph.rate * leads
    if not ((degrees >= 0) & (rate > 1e-100) & (rate < 1e100) & np.isfinite(jump)).all():
        return None
    chain = replace(chain, graph=replace(chain.graph, rate=rate))
    nodes = expand(chain, staging(chain, FLOATS), FLOATS)
    graph, degrees, jump = nodes.graph, nodes.inherited(degrees), nodes.inherited(jump)
    if nodes.approximate or graph.size != nodes.inside:
        return None
    moves = (graph.source != graph.target) | (jump != 0)
    pace = np.zeros(graph.size, dtype=np.int64)
    np.maximum.at(pace, graph.source[moves], degrees[moves])
    kept = moves & (degrees == pace[graph.source])
    classes = graph.only(kept).closed_classes()
    recurrent = classes == 0
    if classes.max() > 0 or pace[recurrent].all():
        return None
    kept &= recurrent[graph.source]
    graph, jump, classes = graph.only(kept).among(recurrent), jump[kept], classes[recurrent]
    try:
        if graph.size <= 8:
            cells = np.bincount(graph.source * graph.size + graph.target, graph.rate, graph.size**2)
            share = phase_vector(cells.reshape(graph.size, -1), FLOATS)
        else:
            share = class_vectors(graph, classes, slowest_nodes(graph, classes, FLOATS), FLOATS)[0]
    except AccuracyError:
        return None
    share = share / share[pace[recurrent] == 0].sum()
    up, down = (
        mean_flows(graph, classes, share, np.maximum(x, 0), FLOATS)[0] for x in (jump, -jump)
    )
    if not (1e-100 < up < 1e100 and 1e-100 < down < 1e100 and abs(up - down) > 1e-7 * up):
        return None
    return MeanDrift(mpfr(up), mpfr(down), mpfr(0), mpfr(0), mpfr(0))


def _rising_along_line(size: int, source: Array, target: Array, rate: Array, gain: Array) -> Number:
    """`rising` where the phases form a birth-death chain; None if they do not, or at a near tie.

    `rate` and `gain` (rate times jump) have a row for each level and a column for each edge.
    """
    step, count = target - source, len(rate)
    if np.abs(step).max(initial=0) > 1:
        return None
    cells = 3 * source + step + 1 + 3 * size * np.arange(count)[:, None]
    rates = np.bincount(cells.ravel(), rate.ravel(), 3 * size * count).reshape(count, size, 3)
    logs = np.zeros((count, size))
    np.cumsum(np.log(rates[:, :-1, 2] / rates[:, 1:, 0]), axis=1, out=logs[:, 1:])
    if not np.isfinite(logs[:, -1]).all():
        return None
    flows = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -600))[:, source] * gain
    drift, scale = flows.sum(axis=1), np.abs(flows).sum(axis=1)
    clear = (np.abs(drift) > 1e-7 * scale) & (scale > 1e-200 * np.abs(gain).max(initial=0))
    return drift > 0 if clear.all() else None


def rising(pattern: RepeatingBlocks, levels: Array) -> Array:
    """Is the drift upward, at each of `levels`? Their chains are solved as one graph."""
    backend, count = pattern.backend, len(levels)
    nodes = expand(pattern.chain, same_mean(1)(pattern.chain, backend), backend)
    size, source = nodes.inside, nodes.graph.source
    target = np.where(nodes.graph.target >= size, source, nodes.graph.target)
    factors = pattern.table(levels)[:, nodes.inherited(pattern.function)]
    factors[:, nodes.inherited(pattern.chain.fires)] = backend.one
    rate, offset = factors * nodes.graph.rate, size * np.arange(count)[:, None]
    slope, means = nodes.inherited(pattern.slope), nodes.inherited(pattern.mean_jumps())
    jump = np.maximum(np.minimum(means, 1e30), -levels[:, None]) + slope * levels[:, None]
    if backend is FLOATS:
        found = _rising_along_line(size, source, target, rate, rate * jump)
        if found is not None:
            return found
    graph = Graph(size * count, (source + offset).ravel(), (target + offset).ravel(), rate.ravel())
    own = Graph(size, source, target, rate[0]).closed_classes()
    classes = np.where(own < 0, -1, own + (own.max() + 1) * np.arange(count)[:, None]).ravel()
    share = class_vectors(graph, classes, slowest_nodes(graph, classes, backend), backend)[0]
    drift = mean_flows(graph, classes, share, jump.ravel(), backend)
    return np.asarray((drift.reshape(count, -1) > 0).any(axis=1))
