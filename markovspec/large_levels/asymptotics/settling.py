"""A level from which an expression provably keeps the sign of its leading term.

An asymptotic expansion says which sign wins, but not when. To learn that, the expansion is made
again with an explicit constant in each remainder, valid for all n >= N:

    |f(n) - c_1 s_1(n) - ... - c_k s_k(n)| <= C r(n).

Each step that neglects a term beside a larger one is checked with the supremum of their ratio over
n >= N. If a check fails, N is raised.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import gmpy2
from gmpy2 import mpfr, mpq

from markovspec.errors import shorten
from markovspec.language.expressions import Expr
from markovspec.large_levels.unknown import Unknown

from .constants import NUMBERS
from .functions import Residue
from .level import EXACT_LENGTH, LargeLevel, State
from .scales import Scale, Term
from .series import SeriesRing

# The levels N that are tried. A failure at the last one means "unknown", never a guess.
STARTS = [2**bits for bits in (*range(4, 32, 4), *(2**k for k in range(5, 13)))]
_BITS = 128  # of the suprema
_SAFETY = mpq(1001, 1000)  # a factor on each supremum, far above its rounding error


class _TooLow(Exception):
    """A bound does not hold yet at the level that is tried."""


class _RingWithBounds(SeriesRing):
    """Series whose remainders are true bounds for all n >= `start`."""

    def __init__(self, length: int, start: int) -> None:
        super().__init__(NUMBERS, length, EXACT_LENGTH)
        self.start = start

    def majorant(self, terms: Sequence[Term]) -> Term:
        scale = max(term.scale for term in terms)
        return Term(self._ratio_bound(terms, scale), scale)

    def confirm_bound(self, terms: Sequence[Term], larger: Term, share: mpq) -> None:
        if not self._ratio_bound(terms, larger.scale) < share * abs(larger.coefficient):
            raise _TooLow

    def _ratio_bound(self, terms: Sequence[Term], scale: Scale) -> mpfr:
        """A bound on the sum of the |terms| over `scale`, which none of them outgrows."""
        ratios = (abs(term.coefficient) * self._supremum(term.scale / scale) for term in terms)
        return sum(ratios, mpfr(0)) * _SAFETY

    def _supremum(self, scale: Scale) -> mpfr:
        """A bound, for n >= start, on a scale that does not grow."""
        if not scale.exponent:
            return self._supremum_of_powers(scale)
        # log(scale) = g * (a + the other terms / g), where a < 0 and the scale g grows.
        leading, *others = scale.logarithm()
        rising = [term for term in others if term.coefficient > 0]
        rate = leading.coefficient + self._ratio_bound(rising, leading.scale)
        if not rate < 0:
            raise _TooLow
        return gmpy2.exp(rate / self._supremum(self.unit_scale / leading.scale) / _SAFETY)

    def _supremum_of_powers(self, scale: Scale) -> mpfr:
        """The value at `start` of n**p_0 * log(n)**p_1 * ..., if it falls from there on.

        The derivative of its logarithm by log(n) is p_0 + p_1 / log(n) + p_2 / (log(n) loglog(n))
        + .... The first of these terms is negative, and must outweigh the positive ones, which
        shrink faster.
        """
        iterated_log = mpfr(self.start)
        value = mpfr(1)
        weight = mpfr(1)
        slope = mpfr(0)
        has_leading_power = False
        for power in scale.powers:
            if not iterated_log > 0:
                raise _TooLow
            value *= iterated_log ** mpfr(power)
            if power > 0 or not has_leading_power:
                slope += power * weight
            has_leading_power = has_leading_power or power != 0
            iterated_log = gmpy2.log(iterated_log)
            weight /= iterated_log
        if slope > 0:
            raise _TooLow
        return value


class _LevelsFrom(LargeLevel):
    """As `LargeLevel`, but an answer holds for all n >= `start`, or `_TooLow` is raised."""

    def __init__(self, name: str, state: State, residue: Residue, start: int) -> None:
        self.start = start
        super().__init__(name, state, NUMBERS, residue.remainder, residue.period)

    def _ring_of(self, length: int) -> SeriesRing:
        return _RingWithBounds(length, self.start)


def sign_settles_from(expr: Expr, name: str, state: State, residue: Residue) -> int:
    """A level from which `expr` has one sign throughout a residue class of `name`."""
    for start in STARTS:
        with contextlib.suppress(_TooLow), gmpy2.context(precision=_BITS):
            _LevelsFrom(name, state, residue, start).sign(expr)
            return start
    raise Unknown(f'no level was found from which "{shorten(str(expr))}" keeps its sign')
