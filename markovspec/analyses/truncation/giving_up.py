"""When a sequence of truncations shows that going on is hopeless, and what to say then."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import gmpy2
from gmpy2 import mpfr

from markovspec.errors import AccuracyError
from markovspec.support.display import spell
from markovspec_backends import Number

HARMONIC_RATIO = 0.933  # between two stretches, each a 16th of the levels, of terms like 1/n
FLAT_RATIO = 0.97  # from here on, the terms are taken not to fall
FAIR_TRIAL = 3e5  # edges that a chain must have had before its trend is believed
MOST_EDGES = 3e8  # that a slow trend may call for
ACCELERATION = 1.15  # a gain that grows by this factor a step is not that of a power law


class Attempt(NamedTuple):
    """One truncation level that did not suffice."""

    size: int  # levels
    work: float  # edges, weighted by the cost of the numbers
    error: Number  # relative
    ratio: Number  # of the terms in the last two stretches, or 0 if that is not known
    mass_falls: bool


def check_divergence(label: str, ratios: Sequence[Number], size: int) -> None:
    """Give up on a sum whose terms have kept falling no faster than 1/n over many levels."""
    if len(ratios) >= 4 and size > 4000 and min(ratios[-4:]) >= HARMONIC_RATIO:
        raise AccuracyError(
            f"{label} does not converge: by level {size} its terms fall no faster than 1/n. "
            "If they go on so, it is infinite."
        )


def is_stuck(attempts: Sequence[Attempt]) -> bool:
    """Do large chains lose as much as smaller ones?"""
    if len(attempts) < 4 or attempts[-1].work < 4 * FAIR_TRIAL:
        return False
    if attempts[-1].ratio:
        return min(attempt.ratio for attempt in attempts[-3:]) >= FLAT_RATIO
    return bool(attempts[-1].error > attempts[-3].error / 2)


def check_levels(label: str, attempts: Sequence[Attempt], tol: Number, variables: int) -> None:
    """Give up if the errors fall as a power of the level, and too slowly to reach `tol`."""
    last = attempts[-1]
    ratios = [attempt.ratio * attempt.mass_falls for attempt in attempts]
    check_divergence(label, ratios, last.size * 4 ** (variables - 1))
    if len(attempts) < 4 or last.work < FAIR_TRIAL:
        return
    a, b, c = attempts[-3:]
    if c.error < b.error < a.error < 1 and a.size < b.size < c.size:
        earlier, power = (
            float(gmpy2.log(x.error / y.error)) / math.log(y.size / x.size)
            for x, y in ((a, b), (b, c))
        )
        needed = math.log(last.work) + float(gmpy2.log(c.error / tol)) / power
        if power < ACCELERATION * earlier and needed > math.log(MOST_EDGES):
            raise out_of_reach(label, c.error)


def check_depth(label: str, changes: Sequence[Number], tol: Number, depth: int) -> None:
    """Give up once the changes between ever longer batches or stages show `tol` out of reach."""
    if depth < 3 or len(changes) < 3:
        return
    gain, earlier = (float(gmpy2.log(changes[i - 1] / changes[i])) for i in (-1, -2))
    doublings = float(gmpy2.log(changes[-1] / tol)) / gain if gain > 0 else math.inf
    deepest = 12 if gain > ACCELERATION * earlier > 0 else 7
    if depth + doublings > deepest and (depth >= 5 or 0 < changes[-1] < 0.5):
        raise out_of_reach(label, changes[-1])


def remedy(error: Number) -> str:
    """What to do instead, if this relative error was reached."""
    looser = 10.0 ** math.ceil(float(gmpy2.log10(64 * mpfr(error) + 1e-300)))
    return f"\nIf fewer digits will do, pass tol={looser:g}." if looser <= 0.1 else ""


def out_of_reach(label: str, error: Number) -> AccuracyError:
    return AccuracyError(
        f"{label} converges too slowly: at the deepest truncation tried, its relative error is "
        f"still about {spell(float(error), 1)}.{remedy(error)}"
    )
