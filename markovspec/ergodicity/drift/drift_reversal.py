"""The last level at which the drift of a model with one unbounded variable has the other sign.

A stable queue may still drift upward over a range of high levels, as when its servers slow down
under a long queue. Probability gathers at the top of such a range, however deep the valley before
it, so a truncation must not end sooner. The drift at a level is that of the frozen chain: the level
is held still, and the other variables (the phase) have their stationary distribution.

With a single phase the drift is an expression in the level, and all its changes of sign are
derived. With more phases it is computed at the break points of the rules, between them, and at
levels that grow geometrically beyond them. That search can find such a range, but cannot prove
that there is none. It serves only to place a truncation; no verdict on stability rests on it.

A `Tail` describes the high levels of the model, and a `pattern` lists the transitions (edges) out
of one of them, each with a constant rate times a function of the level.
"""

import itertools
import math

import numpy as np
from gmpy2 import mpq

from markovspec.compiler.clocks.expansion import expand
from markovspec.compiler.levels.tail import RepeatingBlocks, Tail
from markovspec.compiler.states.chain import FLOATS
from markovspec.errors import AccuracyError, LimitError
from markovspec.language.expressions import Expr, tree
from markovspec.large_levels import Breakpoints, Unknown
from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Multiprecision

from .far_changes import far_levels
from .phase_process import mean_flows, same_mean, shares_by_dissection, stationary_shares

_BETWEEN = (0.25, 0.5, 0.75)  # the places between two break points at which the drift is computed
_POINTS = 16  # of the geometric search, for each `_SEARCH_BITS`; and to narrow down a turn
# The search goes as far as 2**_SEARCH_BITS, or _MARGIN_BITS beyond the ratio of the largest to the
# smallest constant in the rates, since two terms of a rate cross at about such a ratio.
_SEARCH_BITS = 40
_MARGIN_BITS = 20
_MOST_BITS = 300  # the cube of such a level still fits into a float
_EXPONENTIAL_BITS = 22  # beyond this, a rate such as n! outgrows the widest numbers
_MOST_EDGES = 2_000_000  # in all the levels together
_MANY_PHASES = 500  # from which sparse rows may fill in so much that nested dissection is faster
_INFINITE_JUMP = 1e30  # stands for a mean jump that is infinite
_CLEAR_DRIFT = 1e-7  # the share of the mean rates that logarithms in floats resolve safely


def last_drift_reversal(tail: Tail, above: int, upward: bool = True) -> int:
    """The highest level found beyond `above` at which the frozen chain drifts upward, or 0.

    For an unstable model, ask instead for the last level at which it does not.
    """
    if any(clock.law.mean() == math.inf for clock in tail.instance.clocks):
        return 0
    if tail.far_breakpoints and (level := _last_far_reversal(tail, upward)):
        return level
    levels = _candidates(tail, above)
    try:
        return _last_among(tail, levels, upward) if len(levels) else 0
    except LimitError:  # a part of a rate outgrows all numbers, as in min(exp(n), 1)
        levels = levels[levels <= 2.0**_EXPONENTIAL_BITS]
        return _last_among(tail, levels, upward) if len(levels) else 0


def _last_far_reversal(tail: Tail, upward: bool) -> int:
    """The same among the break points that are too high for an array, and between them."""
    try:
        levels = list(far_levels(tail).tails)
    except Unknown:
        return tail.far_breakpoints[0]  # anything may happen there
    middles = [(low + high) // 2 for low, high in itertools.pairwise([tail.reference, *levels])]
    for level in sorted({*levels, *middles}, reverse=True):
        if _last_among(tail.seen_from(level), np.array([float(tail.reference)]), upward):
            return level
    return 0


def _candidates(tail: Tail, above: int) -> Array:
    """The levels at which the drift is computed, as floats in descending order."""
    pattern = tail.high_level
    marks = tail.breakpoints.astype(float)
    searched = np.zeros(0)
    if pattern.varies.any():
        roots = _roots_of_drift(pattern)
        if roots is None:
            searched = _geometric_levels(pattern, above + 1)
        else:
            marks = np.union1d(marks, roots)
    between = [marks[1:] - np.diff(marks) * share for share in _BETWEEN]
    levels = np.unique(np.floor(np.concatenate([marks, searched, *between])))
    levels = levels[levels > max(above, tail.settled)]
    if tail.far_breakpoints:
        levels = levels[levels < float(min(tail.far_breakpoints[0], 2**_MOST_BITS))]
    return levels[:: -1 - len(levels) * len(pattern.jump) // _MOST_EDGES]


def _roots_of_drift(pattern: RepeatingBlocks) -> Array | None:
    """For a single phase, the levels next to all changes of sign of the drift; else None."""
    tail = pattern.tail
    if len(tail.phases) > 1 or tail.instance.clocks or pattern.slope.any():
        return None
    gains = pattern.chain.graph.rate * pattern.mean_jumps()
    if not np.isfinite(gains).all():
        return None
    functions: list[Expr] = [tree.ONE]
    for factor in pattern.factors:
        formula, columns = factor.in_levels()
        for row in range(len(factor)):
            values = {name: tree.num(int(column[row])) for name, column in columns.items()}
            functions.append(formula.substitute(values))
    weights = np.bincount(pattern.function, gains, len(functions)).tolist()
    terms = [tree.times(tree.num(mpq(w)), f) for w, f in zip(weights, functions, strict=True)]
    changes = Breakpoints(tail.name, {}).add(Expr("add", *terms))
    if changes.unknown:
        return None
    far = [float(min(level, 2**_MOST_BITS)) for level in changes.far()]
    return np.append(changes.breakpoints().astype(float), far)


def _geometric_levels(pattern: RepeatingBlocks, first: int) -> Array:
    """Levels from `first` on, in a fixed ratio, until all terms of the rates have crossed."""
    try:
        explodes = any(
            t.scale.is_exponential and t.scale.direction() > 0 for t in pattern.function_terms
        )
    except Unknown:
        explodes = True
    rates = pattern.chain.graph.rate
    sizes = [math.log2(max(rate, 5e-324)) for rate in (rates.min(), rates.max())]
    for factor in pattern.factors:
        constants = (abs(node.value) for node in factor.formula.walk() if node.op == "num")
        sizes += [math.log2(c.numerator) - math.log2(c.denominator) for c in constants if c]
    bits = min(max(_SEARCH_BITS, max(sizes) - min(sizes) + _MARGIN_BITS), _MOST_BITS)
    bits = _EXPONENTIAL_BITS if explodes else bits
    count = max(_POINTS, int(_POINTS * bits / _SEARCH_BITS))
    return first * (2.0**bits / first) ** np.linspace(0, 1, count)


def _last_among(tail: Tail, levels: Array, upward: bool) -> int:
    """The highest of `levels` with that direction of the drift, moved up towards the turn; or 0."""

    def search(pattern: RepeatingBlocks) -> int:
        last = levels[_rises(pattern, levels) == upward].max(initial=0)
        higher = levels[levels > last]
        if last and len(higher):
            closer = np.unique(np.floor(np.linspace(last, higher.min(), _POINTS)))
            last = closer[_rises(pattern, closer) == upward].max(initial=last)
        return int(last)

    try:
        with FLOATS.context():
            return search(tail.high_level)
    except AccuracyError:  # floats are too narrow
        wide = Multiprecision(10)
        with wide.context():
            return search(tail.pattern(tail.high_level.cut, wide))


def _rises(pattern: RepeatingBlocks, levels: Array) -> Array:
    """Is the drift upward in some closed class, at each of `levels`? Clocks count by their means.

    The phase processes of all the levels are solved together, as one graph.
    """
    backend = pattern.backend
    count = len(levels)
    nodes = expand(pattern.chain, same_mean(1)(pattern.chain, backend), backend)
    size = nodes.inside
    source = nodes.graph.source
    target = np.where(nodes.graph.target >= size, source, nodes.graph.target)
    # From here on, an array has a row for each level and a column for each edge.
    functions = pattern.table(levels)[:, nodes.inherited(pattern.function)]
    functions[:, nodes.inherited(pattern.chain.fires)] = backend.one
    rate = functions * nodes.graph.rate
    fixed_jump = np.minimum(nodes.inherited(pattern.mean_jumps()), _INFINITE_JUMP)
    jump = (
        np.maximum(fixed_jump, -levels[:, None]) + nodes.inherited(pattern.slope) * levels[:, None]
    )
    if backend is FLOATS:
        rises = _rises_along_line(size, source, target, rate, rate * jump)
        if rises is not None:
            return rises
    in_one_level = Graph(size, source, target, rate[0]).closed_classes()
    if backend is FLOATS and size >= _MANY_PHASES and in_one_level.max() == 0:
        process = Graph(size, source, target, rate[0])
        shares = shares_by_dissection(process, rate, in_one_level == 0, nodes.points()[:size])
        if shares is not None:
            return (shares[:, source] * rate * jump).sum(axis=1) > 0
    offset = size * np.arange(count)[:, None]
    graph = Graph(size * count, (source + offset).ravel(), (target + offset).ravel(), rate.ravel())
    class_offset = (in_one_level.max() + 1) * np.arange(count)[:, None]
    classes = np.where(in_one_level < 0, -1, in_one_level + class_offset).ravel()
    shares = stationary_shares(graph, classes, backend)
    drift = mean_flows(graph, classes, shares, jump.ravel(), backend)
    return np.asarray((drift.reshape(count, -1) > 0).any(axis=1))


def _rises_along_line(
    size: int, source: Array, target: Array, rate: Array, gain: Array
) -> Array | None:
    """`_rises` where the phases form a birth-death chain; None if they do not, or at a near tie.

    `rate` and `gain` (rate times jump) have a row for each level and a column for each edge.
    """
    step = target - source
    count = len(rate)
    if np.abs(step).max(initial=0) > 1:
        return None
    # rates[level, phase] holds the total rates to the phase before, to itself, and to the next.
    cells = 3 * source + step + 1 + 3 * size * np.arange(count)[:, None]
    rates = np.bincount(cells.ravel(), rate.ravel(), 3 * size * count).reshape(count, size, 3)
    log_shares = np.zeros((count, size))
    np.cumsum(np.log(rates[:, :-1, 2] / rates[:, 1:, 0]), axis=1, out=log_shares[:, 1:])
    if not np.isfinite(log_shares[:, -1]).all():
        return None
    # Shares are held above exp(-600), and the drift is trusted only where those cannot matter.
    shares = np.exp(np.maximum(log_shares - log_shares.max(axis=1, keepdims=True), -600))
    flows = shares[:, source] * gain
    drift = flows.sum(axis=1)
    total = np.abs(flows).sum(axis=1)
    is_clear = (np.abs(drift) > _CLEAR_DRIFT * total) & (
        total > 1e-200 * np.abs(gain).max(initial=0)
    )
    return drift > 0 if is_clear.all() else None
