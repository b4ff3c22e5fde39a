"""Is a model stable? The mean rates at which its level rises and falls, at very high levels.

The level is frozen, the phase process solved for each of its closed classes, and the two rates
compared. Rates that vary with the level are taken at a level near 2**4096, in numbers wide enough
for it, where nothing but their leading terms is left. A near tie is repeated with more digits, and
exactly. The verdict is "undecided" wherever freezing the level is not justified.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr
from markovspec_backends import Array, Backend, Exact, Multiprecision

from ..errors import AccuracyError, LimitError, ModelError
from ..language.exact import show
from ..solvers.elimination import Elimination
from ..solvers.finite import cycle_times, unscale
from ..solvers.graph import Graph
from .chain import FLOATS, Chain
from .clocks import MOST_PHASES, Stages, choose_stages, erlang_stages, expand
from .families import Cut
from .space import Space
from .tail import Pattern, Tail

_WIDE = Multiprecision(25)


@dataclass(frozen=True)
class Verdict:
    stable: bool | None  # None: undecided
    reason: str
    critical: bool = False  # the level rises and falls at the same rate, so it does return


@dataclass(frozen=True)
class Balance:
    """Mean rates in one closed class of phases. All are gmpy2 numbers."""

    up: Any
    down: Any  # by jumps of bounded size
    far_down: Any  # by jumps in proportion to the level
    resets: Any  # the rate of jumps to a fixed level
    wander: Any  # a bound on how far the level moves before the phase has mixed


class _TooSlow(Exception):
    """The phase process is too large for interpreted arithmetic."""


Staging = Callable[[Chain, Backend], Mapping[int, Stages]]


def _same_mean(order: int) -> Staging:
    """Stages in which an Erlang law of the same mean stands in for each law that is not small."""

    def stages(chain: Chain, backend: Backend) -> dict[int, Stages]:
        instance = chain.instance
        small = tuple(
            rule if n not in instance.clocks or _is_small(rule.after) else replace(rule, after=None)
            for n, rule in enumerate(instance.rules)
        )
        chosen = choose_stages(
            [replace(chain, instance=replace(instance, rules=small))], Cut(), backend
        )
        for number in set(instance.clocks) - set(chosen):
            chosen[number] = erlang_stages(order, instance.rules[number].after.mean(), backend)
        return chosen

    return stages


def _is_small(law: Any) -> bool:
    return law.order is not None and law.order <= MOST_PHASES


def _frozen(
    pattern: Pattern, level: int, staging: Staging
) -> tuple[Graph, Callable[[Array], Array]]:
    """The phase process, in which a jump to a fixed level changes no phase."""
    chain = pattern.at(level)
    nodes = expand(chain, staging(chain, pattern.backend), pattern.backend)
    source, target = nodes.graph.source, nodes.graph.target
    target = np.where(target >= nodes.inside, source, target)
    return Graph(nodes.inside, source, target, nodes.graph.rate), nodes.inherited


def _roots(graph: Graph, classes: Array, backend: Backend) -> Array:
    """In each closed class, the node that is left most slowly. It is probably a likely one."""
    moving = graph.only(graph.source != graph.target)
    order = np.argsort(backend.sum_by(moving.source, moving.rate, graph.size), kind="stable")
    labels, first = np.unique(classes[order], return_index=True)
    return order[first[labels >= 0]]


def _weights(graph: Graph, classes: Array, roots: Array, backend: Backend) -> tuple[Array, Any]:
    """The stationary vector of each class, and the factors that lead to the roots."""
    others = np.setdiff1d(np.arange(graph.size), roots)[::-1]
    elimination = Elimination(graph, others, backend)
    if backend is _WIDE and not elimination.advance(1e6 + 500 * graph.size):
        raise _TooSlow
    factors = elimination.finish()
    times = unscale(*cycle_times(graph, factors, roots), backend, classes + 1)
    totals = backend.sum_by(classes + 1, times, len(roots) + 1)
    totals[0] = backend.one
    return times / totals[classes + 1], factors


def _balances(pattern: Pattern, level: int, staging: Staging) -> list[Balance]:
    backend = pattern.backend
    graph, inherited = _frozen(pattern, level, staging)
    classes = graph.closed_classes()
    roots = _roots(graph, classes, backend)
    share, factors = _weights(graph, classes, roots, backend)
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
            factors, roots = _weights(graph, classes, likeliest, backend)[1], likeliest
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
        Balance(*(x if backend.eps == 0 else mpfr(x) for x in row), mpfr(wander))
        for row in zip(*sums, strict=True)
    ]


class _Judge:
    def __init__(self, tail: Tail, staging: Staging) -> None:
        self.tail, self.staging, self.name = tail, staging, tail.name
        self.constant = not tail.sketch.varies.any() and not tail.sketch.slope.any()
        self.margin = 1e-20  # a smaller relative difference counts as a tie

    def measure(self, backend: Backend, bits: int) -> list[Balance]:
        sketch = self.tail.sketch
        with backend.context():
            pattern = sketch if backend is FLOATS else self.tail.pattern(sketch.cut, backend)
            return _balances(
                pattern, self.tail.reference if self.constant else 1 << bits, self.staging
            )

    def ladder(self) -> tuple[list[list[Balance]], int]:
        """The balances at one high level, and at its square if they may not have settled."""
        bits = min(4096, 2**27 // len(self.tail.phases))
        attempts = [(_WIDE, bits), (FLOATS, 64), (_WIDE, 12), (Multiprecision(25), bits)]
        failure: Exception = AccuracyError()
        for backend, bits in [(FLOATS, 64)] * self.constant + attempts:
            if bits < 64 and not isinstance(failure, LimitError):
                continue
            try:
                scales = (
                    [bits]
                    if self.constant or (self.tail.rational and bits > 64)
                    else [bits, 2 * bits]
                )
                found = [self.measure(backend, scale) for scale in scales]
            except (LimitError, AccuracyError, _TooSlow) as error:
                failure = error
                continue
            self.margin = max(self.margin, 1e-9 if backend is FLOATS else 0)
            return found, scales[-1]
        raise failure

    def verdict(self) -> Verdict:
        found, self.bits = self.ladder()
        verdicts = [
            self.judge(label, [at[label] for at in found]) for label in range(len(found[0]))
        ]
        return min(verdicts, key=lambda v: ({False: 0, None: 1, True: 2}[v.stable], v.critical))

    def order(self, value: Any) -> float:
        """The power of the level that `value` is of the size of."""
        if self.constant or not value:
            return 0.0 if value else -math.inf
        return float(gmpy2.log2(abs(mpfr(value)))) / self.bits

    def spell(self, rate: Any) -> str:
        """A rate per unit of time, in values of the variable."""
        power, period = round(self.order(rate)) if rate else 0, self.tail.period
        if not self.constant and rate and (abs(self.order(rate) - power) > 0.2 or abs(power) > 99):
            return "a rate that " + ("grows" if self.order(rate) > 0 else "vanishes")
        size = mpfr(rate) * mpfr(period) ** (1 - power) / mpfr(2) ** (power * self.bits)
        return (
            "rate "
            + show(size)
            + {0: "", 1: f" * {self.name}"}.get(power, f" * {self.name}**{power}")
        )

    def judge(self, label: int, scales: list[Balance]) -> Verdict:
        last, name, slack = scales[-1], self.name, 0.2 if self.bits < 1000 else 0.02
        if self.order(last.resets) > -slack and not 1 + slack < self.order(last.up) < math.inf:
            return Verdict(
                True, f"at high levels {name} drops to a fixed level at {self.spell(last.resets)}"
            )
        if last.up == math.inf:
            return Verdict(None, f"the upward jumps of {name} have an infinite mean")
        if last.down == math.inf:
            return Verdict(True, f"the downward jumps of {name} have an infinite mean")
        down = last.down + last.far_down
        if not last.up and not down:
            return Verdict(True, f"at high levels {name} does not change")
        rates = (
            f"at high levels {name} rises at {self.spell(last.up)} and falls at {self.spell(down)}"
        )
        reach, pace = self.order(last.wander), self.order(max(last.up, down))
        if reach > 1 + slack or (reach > 1 - slack and pace < 1 - slack):
            return Verdict(None, f"{name} can move far before the other variables have mixed")
        ratios = [b.up / (b.down + b.far_down) if b.down + b.far_down else math.inf for b in scales]
        leaps = bool(last.far_down) and self.order(last.far_down) > pace - 1 - slack
        if ratios[-1] < 1 - self.margin and ratios[-1] <= ratios[0] + (1 - ratios[0]) / 100:
            if pace < -1 - slack or (pace < -1 + slack and len(scales) > 1):
                return Verdict(None, f"{rates}, and such rates vanish")
            if (self.tail.sketch.slope > 0).any() and pace > 1 + slack:
                return Verdict(None, f"{name} may explode")
            return Verdict(True, rates)
        if leaps or (self.tail.sketch.slope > 0).any():
            return Verdict(None, f"{rates}, partly in jumps that grow with it")
        if ratios[-1] > 1 + self.margin and ratios[-1] >= ratios[0] - (ratios[0] - 1) / 100 * (
            ratios[0] < math.inf
        ):
            return Verdict(False, rates)
        if abs(ratios[-1] - 1) > self.margin and not self.tail.rational:
            return Verdict(None, f"{rates}, and their ratio has no clear limit")
        return self.break_tie(label, rates, pace, reach)

    def break_tie(self, label: int, rates: str, pace: float, reach: float) -> Verdict:
        """Leading terms cancel. Look at what is left of the drift, with many more digits."""
        drifts = []
        for backend, bits in (
            [(Multiprecision(60), 0)]
            if self.constant
            else [(Multiprecision(900), b) for b in (256, 512)]
        ):
            balance = self.measure(backend, bits)[label]
            with backend.context():
                drift = balance.up - balance.down
                drifts.append(drift if abs(drift) > 1e20 * backend.eps * balance.up else 0)
        if self.constant and not drifts[0]:
            try:
                balance = self.measure(Exact(), 0)[label]
                drifts = [balance.up - balance.down]
            except (ArithmeticError, ModelError):
                pass  # a rate is irrational, and 55 equal digits must do
        drift = drifts[-1]
        if self.constant or not drift:
            fading = 0.0
        else:
            fading = float(gmpy2.log2(abs(drift / (drifts[0] or 1)))) / 256
        if reach > 0.5 or (drift >= 0 and pace > 1.2 and fading < pace - 1.2):
            return Verdict(None, f"{rates}, and what is left of the drift does not decide")
        if drift < 0 and fading < -0.02 and fading < pace - 0.98:
            return Verdict(None, f"{rates}: the drift vanishes in the limit")
        if drift < 0:
            return Verdict(True, f"{rates}, but a little faster")
        if drift and fading > pace - 0.5:
            return Verdict(False, f"{rates}, but a little more slowly")
        return Verdict(False, f"{rates}: the model is critical", critical=not drift)


def judge(space: Space) -> Verdict:
    """The one decision on stability that every analysis uses."""
    if not space.open:
        return Verdict(True, "the chain is finite")
    if space.tail is None:
        return Verdict(None, space.reason)
    instance, tail = space.instance, space.tail
    with FLOATS.context():
        rules = tail.sketch.chain.rule
    laws = [instance.rules[n].after for n in instance.clocks if (rules == n).any()]
    with np.errstate(all="ignore"), _WIDE.context():
        if all(map(_is_small, laws)):
            return _Judge(tail, _same_mean(1)).verdict()
        return _judge_clocks(tail, all(law.mean() < math.inf for law in laws))


def _judge_clocks(tail: Tail, finite_means: bool) -> Verdict:
    """Where Erlang laws of three orders agree, only the means matter. Otherwise count events."""
    if finite_means:
        judges = [_Judge(tail, _same_mean(order)) for order in (1, 2, 5)]
        found = [own.ladder() for own in judges]
        judges[0].bits = found[0][1]
        if all(_alike(judges[0], found[0][0][-1], other[0][-1]) for other in found[1:]):
            return judges[0].verdict()
    sketch = tail.sketch
    timed = np.isin(
        sketch.chain.graph.source,
        sketch.chain.graph.source[np.isin(sketch.chain.rule, tail.instance.clocks)],
    )
    if (timed & sketch.varies).any():
        return Verdict(
            None, "rates that vary with the level run against a clock whose whole law matters"
        )
    verdicts = []
    for most in (500, 1000):
        cut = Cut(negligible=1e-30, most=most)
        own = _Judge(tail, lambda chain, backend, cut=cut: choose_stages([chain], cut, backend))  # type: ignore[misc]
        verdicts.append(own.verdict())
    if verdicts[0].stable != verdicts[1].stable:
        return Verdict(
            None, f"{verdicts[1].reason}, which is too close for a clock with a long tail"
        )
    return verdicts[1]


def _alike(own: _Judge, ours: list[Balance], theirs: list[Balance]) -> bool:
    """Is the drift the same, or else decided by its order of magnitude alone?"""
    if len(ours) != len(theirs):
        return False
    for a, b in zip(ours, theirs, strict=True):
        if (
            own.order(a.resets) > -0.02
            or abs(own.order(a.up) - own.order(a.down + a.far_down)) > 0.5
        ):
            continue
        if abs((a.up - a.down) - (b.up - b.down)) > 1e-12 * (a.up + a.down):
            return False
    return True


def last_turn(tail: Tail, above: int, upward: bool = True) -> int:
    """The highest of many levels beyond `above` at which the frozen chain drifts upward, or 0.

    Probability can gather there however deep the valley before it, so no window may end sooner.
    For an unstable model, ask instead for the last level at which it does not.
    """
    pattern, instance = tail.sketch, tail.instance
    if any(instance.rules[n].after.mean() == math.inf for n in instance.clocks):
        return 0
    levels = tail.landmarks.astype(float)
    gaps = [levels[1:] - np.diff(levels) * share for share in (0.25, 0.5, 0.75)]
    if pattern.varies.any():
        gaps.append(np.geomspace(above + 1, 2.0**40 if tail.rational else 2.0**22, 16))
    levels = np.unique(np.floor(np.concatenate([levels, *gaps])))
    levels = levels[levels > max(above, tail.settled)]
    step = 1 + len(levels) * len(pattern.jump) // 2_000_000
    levels = levels[::-step]
    if not len(levels):
        return 0
    for backend in (FLOATS, Multiprecision(10)):
        try:
            with backend.context():
                own = pattern if backend is FLOATS else tail.pattern(pattern.cut, backend)
                return int(levels[_rising(own, levels) == upward].max(initial=0))
        except AccuracyError:
            if backend is not FLOATS:
                raise
    return 0


def _rising(pattern: Pattern, levels: Array) -> Array:
    """Solve the frozen chains of all `levels` as the closed classes of one graph."""
    backend, count = pattern.backend, len(levels)
    nodes = expand(pattern.chain, _same_mean(1)(pattern.chain, backend), backend)
    size, source = nodes.inside, nodes.graph.source
    target = np.where(nodes.graph.target >= size, source, nodes.graph.target)
    factors = pattern.table(levels)[:, nodes.inherited(pattern.function)]
    factors[:, np.isin(nodes.inherited(pattern.chain.rule, -1), pattern.tail.instance.clocks)] = (
        backend.one
    )
    rate, offset = factors * nodes.graph.rate, size * np.arange(count)[:, None]
    graph = Graph(size * count, (source + offset).ravel(), (target + offset).ravel(), rate.ravel())
    own = Graph(size, source, target, rate[0]).closed_classes()
    classes = np.where(own < 0, -1, own + (own.max() + 1) * np.arange(count)[:, None]).ravel()
    share = _weights(graph, classes, _roots(graph, classes, backend), backend)[0]
    slope, means = nodes.inherited(pattern.slope), nodes.inherited(pattern.mean_jumps())
    jump = np.maximum(np.minimum(means, 1e30), -levels[:, None]) + slope * levels[:, None]
    flows = share[graph.source] * graph.rate * jump.ravel()
    drift = backend.sum_by(classes[graph.source] + 1, flows, classes.max() + 2)[1:]
    return (drift.reshape(count, -1) > 0).any(axis=1)
