"""Recurrence of a walk on the half line whose drift is small beside its variance.

At the level n, let the walk have the drift mu(n) and the variance v(n), both per unit of time, and
bounded jumps. Put R = 2 mu / v and E(n) = exp(the integral of R up to n). As for a diffusion,

    the walk is recurrent            if the sum of 1 / E(n) diverges, and
    it is then positive recurrent    if the sum of E(n) / v(n) converges.

In Lamperti's problem R ~ k / n, so that E ~ n**k. With v ~ n**s the walk is then recurrent if
k <= 1, and positive recurrent if also k < s - 1. See Menshikov, Popov and Wade, Non-homogeneous
Random Walks. The constants may be numbers or formulas.
"""

from typing import Literal

from markovspec.large_levels import Expansion, Scale, Unknown, power_of_level

Recurrence = Literal["positive recurrent", "null recurrent", "transient"]


def classify(drift: Expansion, variance: Expansion) -> Recurrence:
    """Which kind of walk has this drift and this variance at large levels?

    Raises `TooFewTerms` if longer expansions are needed, and `Unknown` on an unlisted border.
    """
    constants = variance.ring.constants
    ratio = 2 * drift / variance
    for coefficient, scale in ratio.series().terms:
        if scale > power_of_level(-1, constants) and constants.sign(coefficient):
            return _with_strong_drift(ratio, variance)
    growth, is_complete = _exponential_of_integral(ratio)

    def converges(scale: Scale) -> bool:
        is_in_doubt = not is_complete and not scale.is_exponential
        if is_in_doubt and constants.compare(scale.power, constants.number(-1)) == 0:
            raise Unknown("the drift is on the border between two kinds of recurrence")
        return scale.is_summable()

    if converges(Scale(constants) / growth):
        return "transient"
    return "positive recurrent" if converges(growth / variance.scale) else "null recurrent"


def _with_strong_drift(ratio: Expansion, variance: Expansion) -> Recurrence:
    """R is much larger than 1 / n. Then E grows or vanishes faster than every power of n."""
    if ratio.sign() > 0:
        return "transient"
    if variance.scale.is_exponential and variance.scale.direction() < 0:
        raise Unknown("the rates vanish faster than every power of the level")
    return "positive recurrent"


def _exponential_of_integral(ratio: Expansion) -> tuple[Scale, bool]:
    """The scale of E for a ratio R = O(1 / n), and whether more than its power of n is known.

    The integral of 1 / n is log(n), that of 1 / (n log(n)) is log(log(n)), and so on.
    """
    constants = ratio.ring.constants
    series = ratio.series()
    growth = Scale(constants, [ratio.coefficient(-1)])
    is_complete = all(error.scale.is_summable() for error in series.errors)
    for coefficient, scale in series.terms:
        if scale.is_summable() or not scale < power_of_level(-1, constants):
            continue
        depth = len(scale.powers) - 1
        if scale == Scale(constants, [constants.number(-1)] * (depth + 1)):
            growth = growth * Scale.iterated_log(constants, depth).raised(coefficient)
        else:
            is_complete = False
    return growth, is_complete
