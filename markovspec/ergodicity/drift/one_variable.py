"""Stability of a model with one unbounded variable, the level, from its mean drift.

With the level n frozen, the other variables (the phase) settle, and the level would rise at a mean
rate up(n) and fall at down(n). The leading terms of these two are compared:

- If down is the larger, the model is stable (Foster's criterion; Neuts's mean drift condition).
- If up is the larger, it is transient.
- If they are equal and the rates do not vary with n, it is null recurrent. If the rates do vary,
  what is left of the drift is weighed against the variance (Lamperti).
- Jumps to a fixed level, such as disasters, make it stable if they keep coming.

Freezing the level is justified only if it cannot move far before the phase has mixed. Where that,
or another premise, is not known, the verdict is "undecided". A near tie in floats is repeated with
more digits, and then in rationals.

A stable verdict also has a `descent_power` p, if the time to come down from the level n is O(n**p).
A *family* is a rule with an index, such as the size of a batch, which may have no upper end.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

from gmpy2 import mpfr

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.batches.unbounded import mass_of
from markovspec.compiler.levels.tail import RepeatingBlocks, Tail
from markovspec.compiler.states.chain import FLOATS
from markovspec.errors import AccuracyError, ModelError
from markovspec.language.expressions import show
from markovspec.large_levels import (
    NUMBERS,
    Numbers,
    Scale,
    Term,
    TooFewTerms,
    Unknown,
    power_of_level,
)
from markovspec_backends import Backend, Exact, Multiprecision

from .heavy_tails import has_heavy_jumps
from .lamperti import classify
from .mean_drift import MeanDrift, mean_drifts, slowest_fall
from .phase_process import Staging
from .second_order import Walk, averaged_walk
from .verdict import Verdict

ONE = power_of_level(0)
LEVEL = power_of_level(1)

# In each number system, rates that differ by less than this share are taken to the next one.
FLOAT_MARGIN = 1e-9  # far above the rounding error of an elimination without subtraction
_WIDE_DIGITS = 60
_WIDE_MARGIN = 1e-55

_ABOVE_LOGARITHMS = 0.001  # any power of n outgrows all powers of log(n)
_SERIES_LENGTHS = (3, 6, 12)  # three terms do for a drift of the order 1/n
_SERIES_DIGITS = 100  # of their coefficients, where those are not exact
_MOST_EXACT_PHASES = 200  # with more, exact coefficients get thousands of digits

# Where the size of a batch decides the next phase, long batches are listed until the others have
# less than this share of the rate, or until there are this many edges.
_LUMPED_SHARE = 1e-12
_MOST_EDGES = 100_000
_LONGEST_BATCH = 4096


class DriftTest:
    """The drift criterion for a `tail`: the high levels, which all have the same transitions.

    `staging` replaces each clock with a general law by exponential stages; the caller checks that
    the verdict does not depend on which. A *pattern* is the list
    of the transitions out of one high level, in some number system.
    """

    def __init__(self, tail: Tail, staging: Staging) -> None:
        self.tail = tail
        self.name = tail.name
        self.staging = staging
        self._in_floats, self._lump_error = _pattern_for_drift(tail)
        self.is_constant = not self._in_floats.varies.any() and not self._in_floats.slope.any()
        self.walks: list[Walk] = []  # those that `verdict` has needed, at ties
        try:
            self.drifts = self._drifts_in(FLOATS)  # for each closed class of phases
        except AccuracyError:  # floats are too narrow
            self.drifts = self._drifts_in(Multiprecision(_WIDE_DIGITS))

    def verdict(self) -> Verdict:
        """The worst verdict on any closed class of phases."""
        verdicts = [self._verdict_on(label) for label in range(len(self.drifts))]
        rank = {False: 0, None: 1, True: 2}
        worst = min(verdicts, key=lambda verdict: (rank[verdict.stable], verdict.critical))
        powers = [v.descent_power for v in verdicts if v.descent_power is not None]
        worst = replace(worst, descent_power=max(powers, default=None))
        drift, *other_classes = self.drifts
        if other_classes or drift.long_falls or drift.infinite_rises or drift.infinite_falls:
            return worst
        rates = (_limit(drift.up), _limit(drift.down))
        return replace(worst, rates=rates) if max(rates) < math.inf else worst

    def _pattern_in(self, backend: Backend) -> RepeatingBlocks:
        if backend is FLOATS:
            return self._in_floats
        return self.tail.pattern(self._in_floats.cut, backend)

    def _drifts_in(self, backend: Backend) -> list[MeanDrift]:
        with backend.context():
            return mean_drifts(self._pattern_in(backend), self.staging)

    def _verdict_on(self, label: int) -> Verdict:
        """The verdict on the closed class of phases with this number."""
        drift = self.drifts[label]
        name = self.name
        if _resets_decide(drift):
            reason = f"at high levels {name} drops to a fixed level at {self._spell(drift.resets)}"
            return Verdict(True, reason, descent_power=None)
        if drift.infinite_rises:
            return Verdict(None, f"the upward jumps of {name} have an infinite mean")
        if drift.pace is None:
            return Verdict(True, f"at high levels {name} does not change")
        movement = drift.movement_before_mixing or ONE
        # Moves of the order of n itself are averaged too, if log(n) moves at a steady pace.
        if movement > LEVEL or (movement == LEVEL and drift.pace < LEVEL):
            return self._without_averaging()
        if drift.infinite_falls and drift.infinite_falls.scale >= max(drift.pace, ONE):
            return Verdict(True, f"the downward jumps of {name} have an infinite mean")
        return self._by_mean_rates(label, drift.pace)

    def _by_mean_rates(self, label: int, pace: Scale) -> Verdict:
        """Compare the mean rates up and down, the larger of which is of the order `pace`."""
        drift = self.drifts[label]
        rates = (
            f"at high levels {self.name} rises at {self._spell(drift.up)} "
            f"and falls at {self._spell(drift.down)}"
        )
        sign = _clear_sign(drift, max(FLOAT_MARGIN, self._lump_error))
        is_close = sign is None
        if sign is None:
            if self._lump_error:
                return Verdict(None, f"{rates}, which is too close for its long batches")
            sign = self._exact_sign(label)
        if sign < 0:
            return self._when_falling(f"{rates}, but a little faster" if is_close else rates, pace)
        # A level that rises on average escapes, unless it is sure to meet one of its long falls.
        meets_long_fall = drift.long_falls and not (drift.long_falls.scale / pace).is_summable()
        if self._has_long_rises or meets_long_fall:
            return Verdict(None, f"{rates}, partly in jumps that grow with it")
        if drift.infinite_falls:
            return Verdict(None, f"{rates}, but some rare downward jumps have an infinite mean")
        if sign > 0:
            barely = ": a critical load, at which it falls a little more slowly"
            return Verdict(False, rates + barely if is_close else rates)
        if self.is_constant:
            return Verdict(False, f"{rates}: the model is critical", critical=True)
        return self._at_a_tie(drift, rates)

    @property
    def _has_long_rises(self) -> bool:
        """Does some jump upward grow with the level, as n = 2 * n does?"""
        return bool((self._in_floats.slope > 0).any())

    def _when_falling(self, rates: str, pace: Scale) -> Verdict:
        """The mean rate down is the larger one. If both vanish, a power of the level serves as the
        Lyapunov function, and the jumps need the moment of that order."""
        if self._has_long_rises and pace > LEVEL:
            return Verdict(None, f"{self.name} may explode")
        if pace < ONE and (pace.is_exponential or has_heavy_jumps(self._in_floats)):
            return Verdict(None, f"{rates}, and such rates vanish")
        return Verdict(True, rates, descent_power=_power_above(LEVEL / pace))

    def _without_averaging(self) -> Verdict:
        """The phases cannot be averaged. The level itself may still be a Lyapunov function."""
        pattern = self._in_floats
        pace = None
        if not pattern.chain.fires.any():
            with contextlib.suppress(AccuracyError):
                pace = slowest_fall(pattern, self.staging, max(FLOAT_MARGIN, self._lump_error))
        if pace is None or pace < ONE or any(drift.infinite_rises for drift in self.drifts):
            return Verdict(None, f"{self.name} can move far before the other variables have mixed")
        reason = f"at high levels {self.name} falls on average, whatever the other variables are"
        return Verdict(True, reason, descent_power=_power_above(LEVEL / pace))

    def _exact_sign(self, label: int) -> int:
        """The sign of up - down, for leading terms that floats cannot tell apart."""
        wide = Multiprecision(_WIDE_DIGITS)
        with wide.context():
            sign = _clear_sign(self._drifts_in(wide)[label], _WIDE_MARGIN)
        # If a rate is irrational, or a series has no rational sum, the equal digits must do.
        if sign is None and _has_only_geometric_batches(self.tail):
            with contextlib.suppress(ArithmeticError, ModelError):
                sign = _clear_sign(self._drifts_in(Exact())[label], 0)
        return sign or 0

    def _at_a_tie(self, drift: MeanDrift, rates: str) -> Verdict:
        """The leading terms cancel, so the next ones decide."""
        reason = Unknown()
        for length in _SERIES_LENGTHS:
            try:
                walk = self._walk(drift, length)
                verdict = self._by_lamperti(walk, rates)
                self.walks.append(walk)
                return verdict
            except TooFewTerms as error:
                reason = error
            except Unknown as error:
                reason = error
                break
        return Verdict(None, f"{rates}, and what is left of the drift does not decide: {reason}")

    def _walk(self, drift: MeanDrift, length: int) -> Walk:
        """The drift and the variance in the class of `drift`, as series of `length` terms."""
        if len(self.tail.phases) <= _MOST_EXACT_PHASES and not self.tail.instance.has_batches:
            with contextlib.suppress(ArithmeticError, ModelError), Exact().context():
                pattern = self._pattern_in(Exact())
                return averaged_walk(pattern, self.staging, drift.root, NUMBERS, length)
        wide = Multiprecision(_SERIES_DIGITS)
        with wide.context():
            pattern = self._pattern_in(wide)
            return averaged_walk(pattern, self.staging, drift.root, Numbers(wide.bits), length)

    def _by_lamperti(self, walk: Walk, rates: str) -> Verdict:
        """The verdict from the drift and the variance. `rates` is the start of its reason."""
        recurrence = classify(*walk)
        if recurrence != "positive recurrent":
            returns = recurrence == "null recurrent"
            return Verdict(False, f"{rates}: the model is critical", critical=returns)
        if walk.variance.scale < ONE and has_heavy_jumps(self._in_floats):
            return Verdict(None, f"{rates}, and such rates vanish")
        reason = f"{rates}, and the next terms make it return in a finite mean time"
        descent_time = LEVEL * LEVEL / walk.variance.scale
        return Verdict(True, reason, descent_power=_power_above(descent_time))

    def _spell(self, rate: Term | None) -> str:
        """A mean rate for a message: in values of the variable, per unit of the user's time."""
        if rate is None:
            return "rate 0"
        coefficient, scale = rate
        power = scale.constants.rational(scale.power)
        if not scale.is_power or power is None:
            return "a rate that " + ("grows" if scale > ONE else "vanishes")
        size = mpfr(coefficient) * mpfr(self.tail.period) ** (1 - power)
        times_level = {0: "", 1: f" * {self.name}"}.get(power, f" * {self.name}**{show(power)}")
        return f"rate {show(size)}{times_level}"


def _resets_decide(drift: MeanDrift) -> bool:
    """Do jumps to a fixed level keep coming, while the level grows at most exponentially?"""
    if drift.resets is None or drift.resets.scale < ONE:
        return False
    if drift.infinite_rises and drift.infinite_rises.scale > ONE:
        return False
    rises = [drift.rise_before_resets, drift.up.scale if drift.up else None]
    return all(rise is None or rise <= LEVEL for rise in rises)


def _clear_sign(drift: MeanDrift, margin: float) -> int | None:
    """The sign of up - down; None if their leading terms differ by no more than that share."""
    up, down = drift.up, drift.down
    if up is None or down is None:
        return -1 if up is None else 1
    if up.scale != down.scale:
        return up.scale.compare(down.scale)
    difference = up.coefficient - down.coefficient
    if abs(difference) <= margin * up.coefficient:
        return None
    return 1 if difference > 0 else -1


def _power_above(scale: Scale) -> float:
    """A power p >= 0 with scale = O(n**p), for a scale that grows at most like some power."""
    if scale <= ONE:
        return 0.0
    return float(scale.power) + (0 if scale.is_power else _ABOVE_LOGARITHMS)


def _limit(rate: Term | None) -> float:
    """The limit of a mean rate at high levels."""
    if rate is None or rate.scale < ONE:
        return 0.0
    return math.inf if rate.scale > ONE else float(mpfr(rate.coefficient))


def _pattern_for_drift(tail: Tail) -> tuple[RepeatingBlocks, float]:
    """The edges of a high level in floats, and the share by which their mean rates may be off.

    The long members of an unbounded family are lumped into one edge with their mean jump. That is
    exact unless the target phase alternates with the size of the batch.
    """
    with FLOATS.context():
        pattern = tail.high_level
        if not pattern.chain.lossy.any() or not _phase_depends_on_batch(pattern):
            return pattern, 0.0
        while True:
            share = float(pattern.chain.lumped(FLOATS))
            is_long = len(pattern.jump) > _MOST_EDGES or pattern.cut.sketch >= _LONGEST_BATCH
            if share < _LUMPED_SHARE or is_long:
                return pattern, 100 * share  # a phase may be that much likelier than another
            pattern = tail.pattern(TruncationSettings(sketch=4 * pattern.cut.sketch), FLOATS)


def _has_only_geometric_batches(tail: Tail) -> bool:
    variables = frozenset(tail.instance.names)
    families = (rule for rule in tail.instance.rules if rule.endless)
    return all(mass_of(rule, variables).mass.op == "geometric" for rule in families)


def _phase_depends_on_batch(pattern: RepeatingBlocks) -> bool:
    """May the long members of a family end in different phases?"""
    tail = pattern.tail
    if any(lump.step % tail.period for lump in pattern.lumps()):
        return True
    return any(
        node.op == "mod" and rule.endless.name in node.names
        for rule in tail.instance.rules
        if rule.endless
        for _, value in rule.do
        for node in value.walk()
    )
