"""Root finding for quantiles: the time at which a distribution function reaches a level.

Each value of the function is costly, since it takes a transient solve, and no derivative is known.
In continuous time the root is bracketed and then found by the Illinois variant of regula falsi,
which converges faster than linearly and never leaves the bracket. In discrete time the least whole
number is found by doubling and bisection. Both work in floats and in multiple precision.
"""

from collections.abc import Callable

from markovspec.errors import AccuracyError
from markovspec_backends import Number

MOST_STEPS = 500  # far more than bisection would need in floats


def rising_root(function: Callable[[Number], Number], guess: Number, tol: Number) -> Number:
    """The positive number at which a rising function passes zero, to the relative error `tol`."""
    low = high = guess
    at_low = at_high = function(guess)
    while at_low > 0:  # earlier times are cheap, so the steps down are the longer ones
        high = low
        at_high = at_low
        low = low / 4
        at_low = function(low)
    while at_high < 0:
        low = high
        at_low = at_high
        high = high * 2
        at_high = function(high)

    moved_last = None  # which end of the bracket
    for _ in range(MOST_STEPS):
        if not at_low:
            return low
        if not at_high or high - low <= tol * high / 4:
            return high
        secant = high - at_high * (high - low) / (at_high - at_low)
        # A point a little off the ends makes the bracket shrink even at a jump of the function.
        point = min(max(secant, low * (1 + tol / 16)), high * (1 - tol / 16))
        value = function(point)
        # If the same end moves twice, the value at the other is halved, so that it follows.
        if value < 0:
            low = point
            at_low = value
            if moved_last == "low":
                at_high /= 2
            moved_last = "low"
        else:
            high = point
            at_high = value
            if moved_last == "high":
                at_low /= 2
            moved_last = "high"
    raise AccuracyError("The search for a quantile has not converged.")


def least_whole(is_reached: Callable[[int], bool], guess: int) -> int:
    """The least positive integer for which a test holds that then holds for all larger ones."""
    low = 0
    high = max(guess, 1)
    while not is_reached(high):
        low = high
        high *= 2
    while high - low > 1:
        middle = (low + high) // 2
        if is_reached(middle):
            high = middle
        else:
            low = middle
    return high
