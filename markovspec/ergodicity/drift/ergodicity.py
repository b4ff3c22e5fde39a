"""Is a model stable? The mean rates at which its level rises and falls, at very high levels.

The level is frozen, the phase process solved for each of its closed classes, and the two rates
compared. Rates that vary with the level are taken in the limit where that is regular, and otherwise
at a level near 2**4096, in numbers wide enough for it, where nothing but their leading terms is
left. A near tie is repeated with more digits, and exactly. The verdict is "undecided" wherever
freezing the level is not justified.
"""

import math
from dataclasses import replace

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.clocks.actions import clock_table, resets
from markovspec.compiler.clocks.stages import choose_stages, erlang_stages, has_own_phases
from markovspec.compiler.driver import compile_declared
from markovspec.compiler.levels.state_space import ROUGH, StateSpace
from markovspec.compiler.levels.tail import Tail
from markovspec.compiler.reductions.mean_jumps import with_mean_jumps
from markovspec.compiler.reductions.slots import turns
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.search import explore
from markovspec.errors import AccuracyError, LimitError, ModelError
from markovspec.language.expressions import Formula, show
from markovspec_backends import Backend, Exact, Multiprecision, Number, lazy_import

from .mean_drift import (
    LIMIT_BITS,
    WIDE,
    MeanDrift,
    Staging,
    TooSlow,
    balances,
    class_vectors,
    limiting_drift,
    phase_process,
    rising,
    same_mean,
    slowest_nodes,
)
from .verdict import Verdict

_RUNGS = np.linspace(0, 1, 16)


class _DriftTest:
    def __init__(self, tail: Tail, staging: Staging) -> None:
        self.tail, self.staging, self.name = tail, staging, tail.name
        self.constant = not tail.sketch.varies.any() and not tail.sketch.slope.any()
        self.margin = 1e-20  # a smaller relative difference counts as a tie

    def measure(self, backend: Backend, bits: int) -> list[MeanDrift]:
        sketch = self.tail.sketch
        with backend.context():
            pattern = sketch if backend is FLOATS else self.tail.pattern(sketch.cut, backend)
            return balances(
                pattern, self.tail.reference if self.constant else 1 << bits, self.staging
            )

    def ladder(self) -> tuple[list[list[MeanDrift]], int]:
        """The balances at one high level, and at its square if they may not have settled."""
        if not self.constant:
            with FLOATS.context():
                if limit := limiting_drift(self.tail.sketch, self.staging):
                    return [[limit]], LIMIT_BITS
        bits = min(LIMIT_BITS, 2**27 // len(self.tail.phases))
        attempts = [(WIDE, bits), (FLOATS, 64), (WIDE, 12), (Multiprecision(25), bits)]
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
            except (LimitError, AccuracyError, TooSlow) as error:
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
        worst = min(verdicts, key=lambda v: ({False: 0, None: 1, True: 2}[v.stable], v.critical))
        last = found[-1][0]
        if len(verdicts) == 1 and not last.far_down and max(last.up, last.down) < 1e300:
            return replace(worst, rates=(float(last.up), float(last.down)))
        return worst

    def order(self, value: Number) -> float:
        """The power of the level that `value` is of the size of."""
        if self.constant or not value:
            return 0.0 if value else -math.inf
        return float(gmpy2.log2(abs(mpfr(value)))) / self.bits

    def spell(self, rate: Formula) -> str:
        """A rate per unit of time, in values of the variable."""
        power, period = round(self.order(rate)) if rate else 0, self.tail.period
        if not self.constant and rate and (abs(self.order(rate) - power) > 0.2 or abs(power) > 99):
            return "a rate that " + ("grows" if self.order(rate) > 0 else "vanishes")
        size = (
            mpfr(rate)
            * turns(self.tail.instance.declared)
            * mpfr(period) ** (1 - power)
            / mpfr(2) ** (power * self.bits)
        )
        return (
            "rate "
            + show(size)
            + {0: "", 1: f" * {self.name}"}.get(power, f" * {self.name}**{power}")
        )

    def judge(self, label: int, scales: list[MeanDrift]) -> Verdict:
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
        if 1 - ratios[-1] > self.margin and 1 - ratios[-1] >= 0.99 * (1 - ratios[0]):
            if pace < -1 - slack or (pace < -1 + slack and len(scales) > 1):
                return Verdict(None, f"{rates}, and such rates vanish")
            if (self.tail.sketch.slope > 0).any() and pace > 1 + slack:
                return Verdict(None, f"{name} may explode")
            return Verdict(True, rates)
        if leaps or (self.tail.sketch.slope > 0).any():
            return Verdict(None, f"{rates}, partly in jumps that grow with it")
        if ratios[-1] - 1 > self.margin and ratios[-1] - 1 >= 0.99 * (ratios[0] - 1):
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
        if reach > 0.5 and self.tail.rational:
            reach = self.net_reach(label)
        if reach > 0.5 or (drift >= 0 and pace > 1.2 and fading < pace - 1.2):
            return Verdict(None, f"{rates}, and what is left of the drift does not decide")
        if drift < 0 and fading < -0.02 and fading < pace - 0.98:
            return Verdict(None, f"{rates}: the drift vanishes in the limit")
        if drift < 0:
            return Verdict(True, f"{rates}, but a little faster")
        if drift and fading > min(pace, 0) - 0.5:
            return Verdict(
                False, f"{rates}: a critical load, at which it falls a little more slowly"
            )
        return Verdict(False, f"{rates}: the model is critical", critical=not drift)

    def net_reach(self, label: int) -> float:
        """The order of how far the level moves before the phase has mixed, if ups cancel downs."""
        backend, bits = Multiprecision(900), 256
        with backend.context():
            pattern = self.tail.pattern(self.tail.sketch.cut, backend)
            graph, inherited = phase_process(pattern, 1 << bits, self.staging)
            classes = graph.closed_classes()
            if classes.max() > label or label or pattern.slope.any():
                return math.inf
            roots = slowest_nodes(graph, classes, backend)
            share, factors = class_vectors(graph, classes, roots, backend)
            flows = graph.rate * inherited(pattern.mean_jumps())
            excess = backend.sum_by(graph.source, flows, graph.size)
            excess -= (share * excess).sum()
            excess[roots] = backend.zero
            ahead, behind = (factors.gains(np.maximum(x, backend.zero)) for x in (excess, -excess))
            return backend.log2(np.abs(ahead - behind).max() + 1) / bits


def check_ergodicity(space: StateSpace) -> Verdict:
    """The one decision on stability that every analysis uses."""
    if reason := _stall(space):
        return Verdict(False, reason, proved=True, stalls=True)
    if not space.open:
        return Verdict(True, "the chain is finite", proved=True)
    if len(space.open) > 1:
        with lazy_import:
            from .orthant.decision import orthant_verdict
        return orthant_verdict(space)
    if space.tail is None:
        return _by_mean_jumps(space)
    instance, tail = space.instance, space.tail
    with FLOATS.context():
        rules = tail.sketch.chain.rule
    laws = [clock.law for clock in instance.clocks if (rules == clock.rule).any()]
    with np.errstate(all="ignore"), WIDE.context():
        if all(map(has_own_phases, laws)):
            return _DriftTest(tail, same_mean(1)).verdict()
        return _judge_clocks(tail, all(law.mean() < math.inf for law in laws))


def _by_mean_jumps(space: StateSpace) -> Verdict:
    """One long jump down does more than short ones of the same mean, but only by a bounded factor.

    So the model is unstable if it stays so with far more short jumps. At a tie, the rare members
    of a family could decide.
    """
    with FLOATS.context():
        reduced = with_mean_jumps(space)
    if reduced is None:
        return Verdict(None, space.reason)
    verdicts = []
    for strength in (1, 2**30):
        own = compile_declared(reduced.declared, {reduced.strength: strength})
        verdicts.append(check_ergodicity(own) if own.tail else Verdict(None, space.reason))
        if verdicts[-1].stable is not False:
            break
    first, last = verdicts[0], verdicts[-1]
    if first.stable == last.stable and first.rates != (0, 0):
        return first
    return Verdict(None, f"{first.reason}, but {space.reason}, and its mean jump does not decide")


def _stall(space: StateSpace) -> str:
    """Why the clocks leave no stationary distribution, whatever the drift; or nothing."""
    instance = space.instance
    means = {clock.rule: clock.law.mean() for clock in instance.clocks}
    slow, instant = ([n for n in means if means[n] == end] for end in (math.inf, 0))
    if not (slow or instant) or (space.open and space.tail is None):
        return ""
    with FLOATS.context():
        chain = explore(instance, replace(ROUGH, caps=space.caps))
        if space.open:
            chain = chain.truncated(space.recurrent_state())[0]
        graph, table = chain.graph, clock_table(chain)
    recurrent = graph.closed_classes() >= 0
    if np.isin(table[recurrent & ~chain.instant, 0], instant).all():
        return "clocks of length zero fire for ever, so that no time passes"
    for rule in slow:
        active = (table == rule).any(axis=1)
        events = active[graph.source] & (chain.rule != rule)
        keeps = events & active[graph.target] & ~resets(chain, np.full(len(events), rule))
        escapes = graph.only(keeps).reached(graph.source[events & ~keeps], backward=True)
        for row in np.flatnonzero(recurrent & (table[:, 0] == rule) & ~escapes)[:1]:
            return (
                f"in state {instance.spell(chain.states[row])} it waits for the clock of rule "
                f'"{instance.rules[rule].name}", whose mean is infinite'
            )
    return ""


def _judge_clocks(tail: Tail, finite_means: bool) -> Verdict:
    """Where Erlang laws of three orders agree, only the means matter. Otherwise count events."""
    if finite_means:
        judges = [_DriftTest(tail, same_mean(order)) for order in (1, 2, 5)]
        found = [own.ladder() for own in judges]
        judges[0].bits = found[0][1]
        if all(_alike(judges[0], found[0][0][-1], other[0][-1]) for other in found[1:]):
            return judges[0].verdict()
    elif _is_reset(tail):
        return Verdict(True, f"at high levels {tail.name} drops to a fixed level at a steady rate")
    sketch = tail.sketch
    timed = np.isin(sketch.chain.graph.source, sketch.chain.graph.source[sketch.chain.fires])
    if (timed & sketch.varies).any():
        return Verdict(
            None, "rates that vary with the level run against a clock whose whole law matters"
        )
    verdicts = []
    for most in (500, 1000):
        cut = TruncationSettings(negligible=1e-30, most=most)
        own = _DriftTest(tail, lambda chain, backend, cut=cut: choose_stages([chain], cut, backend))  # type: ignore[misc]
        verdicts.append(own.verdict())
    if verdicts[0].stable != verdicts[1].stable:
        return Verdict(
            None, f"{verdicts[1].reason}, which is too close for a clock with a long tail"
        )
    return verdicts[1]


def _is_reset(tail: Tail) -> bool:
    """Do jumps to a fixed level keep coming? That does not depend on how long the clocks run."""
    clocks, sketch = tail.instance.clocks, tail.sketch
    if not sketch.reset.any() or not sketch.is_homogeneous:
        return False
    if not all(clock.law.mean() for clock in clocks):
        return False
    own = _DriftTest(
        tail, lambda _, backend: {c.rule: erlang_stages(1, mpq(1), backend) for c in clocks}
    )
    return all(balance.resets for balance in own.ladder()[0][-1])


def _alike(own: _DriftTest, ours: list[MeanDrift], theirs: list[MeanDrift]) -> bool:
    """Is the drift the same, or else decided by its order of magnitude alone?"""
    if len(ours) != len(theirs):
        return False
    for a, b in zip(ours, theirs, strict=True):
        (up, down, resets), others = (
            [own.order(rate) for rate in (x.up, x.down + x.far_down, x.resets)] for x in (a, b)
        )
        if any(abs(x - y) > 0.5 for x, y in zip((up, down, resets), others, strict=True)):
            return False
        if resets > -0.02 or abs(up - down) > 0.5:
            continue
        slack = 1e-12 * (a.up + a.down)
        if abs((a.up - a.down) - (b.up - b.down)) > slack:
            return False
        if up > 0.5 and abs(a.up - a.down) <= slack:
            return False  # what is left when such rates cancel has not been compared
    return True


def last_drift_reversal(tail: Tail, above: int, upward: bool = True) -> int:
    """The highest of many levels beyond `above` at which the frozen chain drifts upward, or 0.

    Probability can gather there however deep the valley before it, so no window may end sooner.
    For an unstable model, ask instead for the last level at which it does not.
    """
    pattern, instance = tail.sketch, tail.instance
    if any(clock.law.mean() == math.inf for clock in instance.clocks):
        return 0
    levels = tail.breakpoints.astype(float)
    gaps = [levels[1:] - np.diff(levels) * share for share in (0.25, 0.5, 0.75)]
    if pattern.varies.any():
        gaps.append((above + 1) * (2.0 ** (40 if tail.rational else 22) / (above + 1)) ** _RUNGS)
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
                last = levels[rising(own, levels) == upward].max(initial=0)
                if last and (higher := levels[levels > last]).size:  # the turn lies between these
                    between = np.unique(np.floor(last + (higher.min() - last) * _RUNGS))
                    last = between[rising(own, between) == upward].max(initial=last)
                return int(last)
        except AccuracyError:
            if backend is not FLOATS:
                raise
    return 0
