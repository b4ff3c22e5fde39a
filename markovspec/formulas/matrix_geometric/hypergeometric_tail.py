"""The tail of a birth-death chain whose rates are rational functions of the level.

By detailed balance, x(k + 1) / x(k) = up(k) / down(k + 1). If that ratio is rational in k, the
probabilities are the terms t(i) of a hypergeometric series:

    t(i + 1) / t(i) = z (i + a_1) ... (i + a_p) / ((i + b_1) ... (i + b_q)),    t(0) = 1.

Their sum is the generalized hypergeometric function F(a_1, ..., a_p, 1; b_1, ..., b_q; z), and
their binomial moments are its derivatives. For the M/M/infinity queue this is exp(z), for linear
births with immigration a power of 1 - z, and for the M/M/c queue with impatience Kummer's function.
"""

from __future__ import annotations

from typing import NamedTuple

import sympy

from markovspec.formulas.common.method import refusal
from markovspec.symbolic.algebra.budget import cancel, expand
from markovspec.symbolic.algebra.rational_functions import Ratio

MOST_DEGREE = 2  # of the ratio's numerator and denominator, so that their roots have formulas
LONGEST_SHIFT = 100  # terms that are added, and taken off again, to reach a factorial
# sympy finds an elementary form quickly only for so few parameters, all integers below this size.
MOST_PARAMETERS_TO_EXPAND = 2
LARGEST_PARAMETER_TO_EXPAND = 12


class TermRatio(NamedTuple):
    """t(i + 1) / t(i): z, times the product of i + a over `upper`, over that of i + b."""

    upper: list[sympy.Expr]
    lower: list[sympy.Expr]
    z: sympy.Expr

    def at(self, i: int) -> sympy.Expr:
        numerator = sympy.Mul(*(a + i for a in self.upper))
        return self.z * numerator / sympy.Mul(*(b + i for b in self.lower))

    def begun_earlier(self, steps: int) -> TermRatio:
        """The ratio of the series whose term number `steps` is this one's first."""
        upper = [expand(a - steps) for a in self.upper]
        lower = [expand(b - steps) for b in self.lower]
        return TermRatio(upper, lower, self.z)


class HypergeometricTail:
    """The levels above `top`, where the rates `up` and `down` are formulas in `level`.

    A level's vector has one entry. `returns` has the rate at which the chain leaves level `top`
    upward, and so comes back to it.
    """

    root = None  # other tails name here the root of a polynomial that their formulas hold

    def __init__(self, down: Ratio, up: Ratio, level: sympy.Symbol, top: int) -> None:
        self._level = level
        self._top = top
        self._ratio = up.formula() / down.formula().subs(level, level + 1)
        self.returns = [[up.field(up.formula().subs(level, top))]]

    def levels(self, top: list[Ratio], count: int) -> list[list[sympy.Expr]]:
        """The vectors x(top + 1), ..., x(top + count), for x(top) = `top`."""
        weight = top[0].formula()
        vectors = []
        for level in range(self._top, self._top + count):
            weight *= self._ratio.subs(self._level, level)
            vectors.append([weight])
        return vectors

    def binomial_moments(
        self, top: list[Ratio], skipped: int, degree: int
    ) -> list[list[sympy.Expr]]:
        """For r up to `degree`, the sum over i >= 0 of choose(i, r) x(top + skipped + 1 + i)."""
        (first,) = self.levels(top, skipped + 1)[-1]
        ratio = self._term_ratio(self._top + skipped + 1)
        return [[first * moment] for moment in _binomial_moments(ratio, degree)]

    def margins(self) -> list[sympy.Expr]:
        """Expressions that must be positive for the moments to be finite: 1 - z, if the ratio tends
        to z. A ratio that grows with the level is that of an unstable chain, which never gets here.
        """
        ratio = self._term_ratio(self._top + 1)
        return [1 - ratio.z] if len(ratio.upper) == len(ratio.lower) else []

    def _term_ratio(self, first_level: int) -> TermRatio:
        """The ratio of the series whose term i is the probability of the level first_level + i."""
        i = self._level
        numerator, denominator = sympy.fraction(cancel(self._ratio.subs(i, i + first_level)))
        for part in (numerator, denominator):
            if not part.is_polynomial(i) or sympy.degree(part, i) > MOST_DEGREE:
                raise refusal(
                    "its rates are not ratios of linear or quadratic polynomials in the level"
                )
        upper = [-root for root in sympy.roots(sympy.Poly(numerator, i), multiple=True)]
        lower = [-root for root in sympy.roots(sympy.Poly(denominator, i), multiple=True)]
        z = sympy.LC(numerator, i) / sympy.LC(denominator, i)
        if z == 1 and len(upper) == len(lower):
            raise refusal("its probabilities fall off like a power of the level")
        return TermRatio(upper, lower, z)


def _binomial_moments(ratio: TermRatio, degree: int) -> list[sympy.Expr]:
    """The sums of choose(i, r) t(i) over i >= 0, for r up to `degree`.

    If some b is a whole number, the series is begun b - 1 terms earlier. Its terms then hold 1 /
    i!, and its sum is often elementary. The added terms are taken off again.
    """
    whole = [int(b) for b in ratio.lower if b.is_Integer and 1 < b <= LONGEST_SHIFT]
    shift = min(whole, default=1) - 1
    would_divide_by_zero = any(a.is_Integer and 0 < a <= shift for a in ratio.upper)
    if shift == 0 or would_divide_by_zero:
        return [_binomial_moment(ratio, r) for r in range(degree + 1)]
    terms = {0: sympy.S.One}
    for i in range(-1, -shift - 1, -1):
        terms[i] = terms[i + 1] / ratio.at(i)
    longer = ratio.begun_earlier(shift)
    of_longer = [terms[-shift] * _binomial_moment(longer, r) for r in range(degree + 1)]
    moments = []
    for r in range(degree + 1):
        # Vandermonde's identity turns choose(i + shift, q) into choose(i, r).
        with_added = sum(sympy.binomial(-shift, r - q) * of_longer[q] for q in range(r + 1))
        added = sum(sympy.binomial(i, r) * terms[i] for i in range(-shift, 0))
        moments.append(with_added - added)
    return moments


def _binomial_moment(ratio: TermRatio, r: int) -> sympy.Expr:
    """The sum of choose(i, r) t(i): t(r) times the series with all parameters raised by r."""
    upper, lower, z = ratio
    rising_above = sympy.Mul(*(sympy.rf(a, r) for a in upper))
    rising_below = sympy.Mul(*(sympy.rf(b, r) for b in lower))
    term = z**r * rising_above / rising_below
    if lower == [1] and not upper:
        return term * sympy.exp(z)
    if lower == [1] and len(upper) == 1:
        return term * (1 - z) ** -upper[0] / (1 - z) ** r
    series = sympy.hyper([*(a + r for a in upper), r + 1], [b + r for b in lower], z)
    parameters = upper + lower
    are_small = all(p.is_Integer and abs(p) < LARGEST_PARAMETER_TO_EXPAND for p in parameters)
    if are_small and len(parameters) <= MOST_PARAMETERS_TO_EXPAND:
        series = sympy.hyperexpand(series)
    return term * series
