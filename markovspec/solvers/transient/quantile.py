"""The zero of a rising function, in any number system."""

from collections.abc import Callable

from markovspec.errors import AccuracyError
from markovspec_backends import Number


def rising_root(gap: Number, guess: Number, tol: Number) -> Number:
    """The zero of a rising function of a positive number, by the Illinois method."""
    low = high = guess
    below = above = gap(guess)
    while below > 0:
        high, above, low = low, below, low / 4
        below = gap(low)
    while above < 0:
        low, below, high = high, above, high * 2
        above = gap(high)
    side = 0
    for _ in range(500):
        if high - low <= tol * high / 4 or not below or not above:
            return low if not below else high
        time = min(
            max(high - above * (high - low) / (above - below), low * (1 + tol / 16)),
            high * (1 - tol / 16),
        )
        if (value := gap(time)) < 0:
            low, below, above, side = time, value, above / 2 if side < 0 else above, -1
        else:
            high, above, below, side = time, value, below / 2 if side > 0 else below, 1
    raise AccuracyError("The search for a quantile has not converged.")


def least_whole(reached: Callable[[int], bool], guess: int) -> int:
    """The least positive integer for which a test holds that then holds for all larger ones."""
    low, high = 0, max(guess, 1)
    while not reached(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if reached(middle) else (middle, high)
    return high
