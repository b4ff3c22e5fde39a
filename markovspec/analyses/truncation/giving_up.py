"""When a sequence of ever larger truncations shows that going on is hopeless, and what to say then.

The controller of the truncation enlarges a chain until an answer has its accuracy. That would
never end for a mean that is infinite, and not in useful time for an error that falls only as a low
power of the truncation level. The functions here look at the errors so far, and raise an
`AccuracyError` in those cases. They never accept an answer, so a wrong guess here costs only time
or a refusal.

A *stretch* is a sixteenth of the levels. The *ratio* of a sum is that of its terms in the last
stretch to those in the stretch before.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import gmpy2
from gmpy2 import mpfr

from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.errors import AccuracyError
from markovspec.support.display import spell
from markovspec_backends import Number

HARMONIC_RATIO = 0.933  # of terms like 1/n, whose sum just fails to converge
FLAT_RATIO = 0.97  # from here on, the terms are taken not to fall
FAIR_ATTEMPTS = 4  # truncations that must have failed before their trend is believed
FAIR_LEVELS = 4000  # and the levels that the last must have had, for a sum to be called divergent
STEADY_LEVELS = 40  # from which the ratio of the terms no longer feels the lowest levels
FAIR_TRIAL = 3e5  # edges that the last must have had, for an error to be called too slow
MOST_EDGES = 3e8  # that a slow trend may call for
ACCELERATION = 1.15  # a gain that grows by this factor a step is not that of a power law
SMALL_ERROR = 0.01  # above this, an error's fall says nothing about how it will go on
DEEPEST = 7  # depth that a steady trend may call for; each doubles the batches and stages
DEEPEST_ACCELERATING = 12


class Attempt(NamedTuple):
    """One truncation that did not suffice."""

    size: int  # levels
    work: float  # edges, weighted by the cost of the numbers
    error: Number  # relative
    ratio: Number  # of the terms in the last two stretches, or 0 if that is not known
    mass_falls: bool  # is the answer a mean under a distribution whose own tail is light?
    rise: float = 0  # the logarithm of that ratio, for each level


def check_divergence(label: str, ratios: Sequence[Number], size: int) -> None:
    """Give up on a sum whose terms have kept falling no faster than 1/n, up to level `size`."""
    is_fair = len(ratios) >= FAIR_ATTEMPTS and size > FAIR_LEVELS
    if is_fair and min(ratios[-FAIR_ATTEMPTS:]) >= HARMONIC_RATIO:
        raise AccuracyError(
            f"{label} does not converge: by level {size} its terms fall no faster than 1/n. "
            "If they go on so, it is infinite."
        )


def check_levels(label: str, attempts: Sequence[Attempt], tol: Number, variables: int) -> None:
    """Give up if the sum diverges, or its errors fall as too low a power of the level.

    With several truncated `variables` each level is dear, so fewer of them count as a fair trial.
    """
    last = attempts[-1]
    ratios = [attempt.ratio if attempt.mass_falls else 0 for attempt in attempts]
    check_divergence(label, ratios, last.size * 4 ** (variables - 1))
    if variables > 1:
        _check_steady_rise(label, attempts)
    if len(attempts) < FAIR_ATTEMPTS or last.work < FAIR_TRIAL:
        return
    first, second = attempts[-3], attempts[-2]
    # Under a light tail, a large error only shows that the terms that matter are not yet reached.
    largest_error = SMALL_ERROR if last.mass_falls and last.ratio < 0.5 else 1
    errors_fall = last.error < second.error < first.error < largest_error
    if not (errors_fall and first.size < second.size < last.size):
        return
    power = _power_between(second, last)
    log_work_needed = math.log(last.work) + float(gmpy2.log(last.error / tol)) / power
    is_power_law = power < ACCELERATION * _power_between(first, second)
    if is_power_law and log_work_needed > math.log(MOST_EDGES):
        raise out_of_reach(label, last.error)


def _check_steady_rise(label: str, attempts: Sequence[Attempt]) -> None:
    """Give up on terms that rise as steeply as they did in a chain of a quarter of the levels."""
    last = attempts[-1]
    rising = [attempt for attempt in attempts if attempt.mass_falls and attempt.rise > 0]
    earlier = [attempt for attempt in rising if STEADY_LEVELS <= attempt.size <= last.size / 4]
    if earlier and rising[-1] is last and last.rise >= 0.98 * earlier[-1].rise:
        raise AccuracyError(
            f"{label} does not converge: up to level {last.size} its terms rise geometrically. "
            "If they go on so, it is infinite."
        )


def check_overflow(label: str, attempts: Sequence[Attempt], variables: int) -> None:
    """The values of a mean have outgrown floats. Give up if no digit of it has settled yet, and
    several variables are truncated: such a chain would take many minutes in wider numbers."""
    is_fair = variables > 1 and len(attempts) >= FAIR_ATTEMPTS and attempts[-1].mass_falls
    if is_fair and max(attempt.error for attempt in attempts[-2:]) >= 1:
        raise AccuracyError(
            f"{label} does not converge before its terms leave the range of floats. If they go on "
            "so, it is infinite.\nPass digits=15 to follow them further."
        )


def _power_between(smaller: Attempt, larger: Attempt) -> float:
    """The p for which the errors of two attempts are in proportion to size**-p."""
    return float(gmpy2.log(smaller.error / larger.error)) / math.log(larger.size / smaller.size)


def check_stuck(
    label: str,
    attempts: Sequence[Attempt],
    states: int,
    variables: int,
    verdict: Callable[[], Verdict],
) -> None:
    """Give up if large chains lose as much as smaller ones, unless more levels must help at last.

    They must if the model is known to be stable and has one truncated variable.
    """
    if len(attempts) < FAIR_ATTEMPTS or attempts[-1].work < 4 * FAIR_TRIAL:
        return
    if attempts[-1].ratio:
        is_stuck = min(attempt.ratio for attempt in attempts[-3:]) >= FLAT_RATIO
    else:
        is_stuck = attempts[-1].error > attempts[-3].error / 2
    if not is_stuck:
        return
    unsettled = f"{label} has not settled within {states} states"
    stability = verdict()
    if stability.stable is None:
        raise AccuracyError(
            f"{unsettled}, and whether the model is stable is undecided: {stability.reason}."
        )
    if variables > 1:
        raise AccuracyError(
            f"{unsettled}. The model is {stability.word}, and its mass lies too far out in "
            "several variables at once."
        )


def check_depth(label: str, changes: Sequence[Number], tol: Number, depth: int) -> None:
    """Give up once the `changes` between ever longer batches or stages show `tol` out of reach."""
    if depth < 3 or len(changes) < 3:
        return
    gain = float(gmpy2.log(changes[-2] / changes[-1]))
    earlier_gain = float(gmpy2.log(changes[-3] / changes[-2]))
    depths_needed = float(gmpy2.log(changes[-1] / tol)) / gain if gain > 0 else math.inf
    deepest = DEEPEST_ACCELERATING if gain > ACCELERATION * earlier_gain > 0 else DEEPEST
    has_trend = depth >= 5 or 0 < changes[-1] < 0.5  # early and large changes may be erratic
    if has_trend and depth + depths_needed > deepest:
        raise out_of_reach(label, changes[-1])


def remedy(error: Number) -> str:
    """A line that names a tolerance that can be met, if this relative error was reached."""
    with_margin = 64 * mpfr(error) + 1e-300  # an error may take only a share of the tolerance
    looser = 10.0 ** math.ceil(float(gmpy2.log10(with_margin)))
    return f"\nIf fewer digits will do, pass tol={looser:g}." if looser <= 0.1 else ""


def out_of_reach(label: str, error: Number) -> AccuracyError:
    """The error to raise for an answer that keeps this relative error."""
    return AccuracyError(
        f"{label} converges too slowly: at the deepest truncation tried, its relative error is "
        f"still about {spell(float(error), 1)}.{remedy(error)}"
    )
