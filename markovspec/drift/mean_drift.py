"""The phase process at a frozen level, and the mean rates at which it moves the level."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.clocks.expansion import (
    MOST_PHASES,
    Stages,
    choose_stages,
    erlang_stages,
    expand,
)
from markovspec.compiler.levels.tail import RepeatingBlocks
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.errors import AccuracyError
from markovspec.language.expressions.exact import evaluate
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.dense import phase_vector
from markovspec.solvers.gth.elimination import Elimination
from markovspec.solvers.gth.stationary import cycle_times, unscale
from markovspec_backends import Array, Backend, Multiprecision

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
    """Stages in which an Erlang law of the same mean stands in for each law that is not small."""

    def stages(chain: Chain, backend: Backend) -> dict[int, Stages]:
        instance = chain.instance
        if not instance.clocks:
            return {}
        small = tuple(
            rule if n not in instance.clocks or is_small(rule.after) else replace(rule, after=None)
            for n, rule in enumerate(instance.rules)
        )
        chosen = choose_stages(
            [replace(chain, instance=replace(instance, rules=small))], TruncationSettings(), backend
        )
        for number in set(instance.clocks) - set(chosen):
            chosen[number] = erlang_stages(order, instance.rules[number].after.mean(), backend)
        return chosen

    return stages


def is_small(law: Any) -> bool:
    return law.order is not None and law.order <= MOST_PHASES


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
    """The stationary vector of each class, and the factors that lead to the roots."""
    others = np.setdiff1d(np.arange(graph.size), roots)[::-1]
    elimination = Elimination(graph, others, backend)
    if backend is WIDE and not elimination.advance(1e6 + 500 * graph.size):
        raise TooSlow
    factors = elimination.finish()
    times = unscale(*cycle_times(graph, factors, roots), backend, classes + 1)
    totals = backend.sum_by(classes + 1, times, len(roots) + 1)
    totals[0] = backend.one
    return times / totals[classes + 1], factors


def balances(pattern: RepeatingBlocks, level: int, staging: Staging) -> list[MeanDrift]:
    backend = pattern.backend
    graph, inherited = phase_process(pattern, level, staging)
    classes = graph.closed_classes()
    roots = slowest_nodes(graph, classes, backend)
    share, factors = class_vectors(graph, classes, roots, backend)
    jump, slope = inherited(pattern.mean_jumps()), inherited(pattern.slope)

    def total(values: Array, edges: Array) -> Array:
        """For each node, the sum over these edges of the rate times the value."""
        return backend.sum_by(graph.source[edges], graph.rate[edges] * values[edges], graph.size)

    rises, falls = total(jump, jump > 0), total(-jump, jump < 0)
    rates = [rises, falls, backend.zeros(graph.size), backend.zeros(graph.size)]
    if slope.any():
        far = backend.array(slope) * backend.number(level)
        rates[0], rates[2] = rises + total(far, slope > 0), total(-far, slope < 0)
        rates[3] = total(backend.ones(len(slope)), slope == -1)
    wander = 0
    if pattern.varies.any():
        members = [np.flatnonzero(classes == label) for label in range(len(roots))]
        likeliest = np.array([nodes[share[nodes].argmax()] for nodes in members])
        if (share[roots] < 1e-30 * share[likeliest]).any():
            factors, roots = class_vectors(graph, classes, likeliest, backend)[1], likeliest
        speed = (
            np.minimum(rises + falls, backend.number(level) ** 3) if slope.any() else rises + falls
        )
        speed[roots] = backend.zero
        wander = factors.gains(speed).max()
    sums = []
    for rate in rates:
        used = np.flatnonzero(rate.astype(bool) & (classes >= 0))
        sums.append(backend.sum_by(classes[used], share[used] * rate[used], len(roots)).tolist())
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
    clocks = pattern.tail.instance.clocks
    if not pattern.tail.rational or pattern.slope.any():
        return None
    if clocks and pattern.function[np.isin(pattern.chain.rule, clocks)].any():
        return None
    degrees, leads = (part[pattern.function] for part in _leading_terms(pattern))
    chain, jump = pattern.chain, pattern.mean_jumps()
    rate = chain.graph.rate * leads
    if not ((degrees >= 0) & (rate > 1e-100) & (rate < 1e100) & np.isfinite(jump)).all():
        return None
    chain = replace(chain, graph=replace(chain.graph, rate=rate))
    nodes = expand(chain, staging(chain, FLOATS), FLOATS)
    graph, degrees, jump = nodes.graph, nodes.inherited(degrees), nodes.inherited(jump)
    if nodes.counted or graph.size != nodes.inside:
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
    flow = share[graph.source] * graph.rate * jump / share[pace[recurrent] == 0].sum()
    up, down = flow[jump > 0].sum(), -flow[jump < 0].sum()
    if not (1e-100 < up < 1e100 and 1e-100 < down < 1e100 and abs(up - down) > 1e-7 * up):
        return None
    return MeanDrift(mpfr(up), mpfr(down), mpfr(0), mpfr(0), mpfr(0))


def _rising_along_line(size: int, source: Array, target: Array, rate: Array, gain: Array) -> Any:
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
    if clocks := pattern.tail.instance.clocks:
        factors[:, np.isin(nodes.inherited(pattern.chain.rule, -1), clocks)] = backend.one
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
    flows = share[graph.source] * graph.rate * jump.ravel()
    drift = backend.sum_by(classes[graph.source] + 1, flows, classes.max() + 2)[1:]
    return np.asarray((drift.reshape(count, -1) > 0).any(axis=1))
