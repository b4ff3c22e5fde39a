"""Asymptotic series in the level n, and their arithmetic.

A series is a finite sum of terms, each a constant times a scale such as n**2, 1/log(n) or 2**-n
and each negligible beside the one before, plus a remainder:

    f(n) = c_1 s_1(n) + ... + c_k s_k(n) + O(r(n)).

Without a remainder the sum is f itself. Every operation works out the remainder of its result, so
a term that is listed is right. If terms cancel until only the remainder is left, asking for the
leading term raises `TooFewTerms`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from gmpy2 import mpq

from markovspec.large_levels.unknown import TooFewTerms, Undefined

from .constants import Constant, Constants
from .scales import Scale, Term, collect, spell_terms

HALF = mpq(1, 2)


class SeriesRing:
    """How long series are: `length` terms, or up to `exact_length` if there is no remainder.

    This class tracks only the scale of a remainder. A subclass that overrides `majorant` and
    `confirm_bound` also tracks its constant, and so learns from which level on a series is valid.
    """

    def __init__(self, constants: Constants, length: int, exact_length: int = 0) -> None:
        self.constants = constants
        self.length = length
        self.exact_length = max(exact_length, length)
        self.unit_scale = Scale(constants)

    def majorant(self, terms: Sequence[Term]) -> Term:
        """One term that bounds the sum of the absolute values of these."""
        return Term(self.constants.one, max(term.scale for term in terms))

    def confirm_bound(self, terms: Sequence[Term], larger: Term, share: mpq) -> None:
        """Told that a step needs the sum of the |terms| to be below share * |larger|.

        They are negligible beside `larger`, so that holds at all large levels.
        """

    def series(self, terms: Iterable[Term], errors: Sequence[Term] = ()) -> Series:
        """The sum of `terms`, in any order, with an error of at most the sum of the |errors|."""
        collected = collect(terms)
        if not errors and len(collected) <= self.exact_length:
            return Series(self, collected, None)
        count = min(len(collected), self.length)
        if errors:
            error_scale = max(error.scale for error in errors)
            while count and not collected[count - 1].scale > error_scale:
                count -= 1
        return Series(self, collected[:count], self.majorant([*collected[count:], *errors]))

    def constant(self, constant: Constant) -> Series:
        return self.series([Term(constant, self.unit_scale)])


class Series:
    """`terms`, the largest first, and a term that bounds the `remainder`, or None."""

    __slots__ = ("remainder", "ring", "terms")

    def __init__(self, ring: SeriesRing, terms: list[Term], remainder: Term | None) -> None:
        self.ring = ring
        self.terms = terms
        self.remainder = remainder

    @property
    def errors(self) -> list[Term]:
        """The remainder as a list, which is empty if the series is exact."""
        return [] if self.remainder is None else [self.remainder]

    def __bool__(self) -> bool:
        """False only for the exact series 0."""
        return bool(self.terms) or self.remainder is not None

    def bounding_scale(self) -> Scale:
        """A scale s with series = O(s), which is known even if all terms have cancelled."""
        return (self.terms or self.errors)[0].scale

    def leading(self) -> Term | None:
        """The term to which the series is asymptotic; None if it is 0."""
        for term in self.terms:
            if self.ring.constants.sign(term.coefficient):
                return term
        if self.remainder is not None:
            raise TooFewTerms
        return None

    def split_leading(self, share: mpq) -> tuple[Term, Series]:
        """The leading term and the rest, which must be less than this share of it."""
        leading = self.leading()
        if leading is None:
            raise Undefined("it divides by zero")
        later_terms = [term for term in self.terms if term.scale < leading.scale]
        self.ring.confirm_bound(later_terms + self.errors, leading, share)
        return leading, Series(self.ring, later_terms, self.remainder)

    def sign(self) -> int:
        """The sign at all large levels."""
        if self.leading() is None:
            return 0
        leading, _ = self.split_leading(mpq(1))
        return self.ring.constants.sign(leading.coefficient)

    def times_term(self, factor: Term) -> Series:
        terms = [term.times(factor) for term in self.terms]
        remainder = None if self.remainder is None else self.remainder.times(factor)
        return Series(self.ring, terms, remainder)

    def __neg__(self) -> Series:
        return Series(self.ring, [term.negated() for term in self.terms], self.remainder)

    def __add__(self, other: Series) -> Series:
        if not self or not other:
            return self or other
        return self.ring.series(self.terms + other.terms, self.errors + other.errors)

    def __sub__(self, other: Series) -> Series:
        return self + -other

    def __mul__(self, other: Series) -> Series:
        if len(other.terms) == 1 and other.remainder is None:
            return self.times_term(other.terms[0])
        if len(self.terms) == 1 and self.remainder is None:
            return other.times_term(self.terms[0])
        products = [left.times(right) for left in self.terms for right in other.terms]
        errors = [error.times(term) for error in self.errors for term in other.terms + other.errors]
        errors += [error.times(term) for error in other.errors for term in self.terms]
        return self.ring.series(products, errors)

    def __truediv__(self, divisor: Series) -> Series:
        """Long division. It is exact if it ends within the length of a series."""
        leading, lower_part = divisor.split_leading(HALF)
        constants = self.ring.constants
        if not lower_part:
            return self.times_term(Term(constants.one, self.ring.unit_scale).over(leading))
        quotient: list[Term] = []
        left_over = self
        while left_over.terms and len(quotient) < self.ring.length:
            quotient.append(left_over.terms[0].over(leading))
            later = Series(self.ring, left_over.terms[1:], left_over.remainder)
            left_over = later + lower_part.times_term(quotient[-1].negated())
        least_divisor = leading.scaled(constants.number(HALF))
        errors = [term.over(least_divisor) for term in left_over.terms + left_over.errors]
        return self.ring.series(quotient, errors)

    def increment(self) -> Series:
        """f'(n), to which f(n + 1) - f(n) is asymptotic, for a bounded f.

        Only the derivatives of powers of n are worked out. Those of other terms are remainders.
        """
        constants = self.ring.constants
        level = Scale.iterated_log(constants, 0)
        powers = [term for term in self.terms if term.scale.is_power]
        others = [term for term in self.terms if not term.scale.is_power] + self.errors
        return self.ring.series(
            [
                Term(term.coefficient, term.scale / level).scaled(term.scale.power)
                for term in powers
            ],
            [Term(c, scale if scale.is_exponential else scale / level) for c, scale in others],
        )

    def put_into(self, taylor: Sequence[Constant], next_bound: Constant) -> Series:
        """g(self) for a series that tends to 0, and a function g that is given near 0:

        |g(x) - sum of taylor[k] x**k| <= |next_bound| * |x|**len(taylor)  for |x| <= 1/2.
        """
        ring = self.ring
        if not self:
            return ring.constant(taylor[0])
        parts = self.terms + self.errors
        ring.confirm_bound(parts, Term(ring.constants.one, ring.unit_scale), HALF)
        size = ring.majorant(parts)
        error = Term(next_bound, ring.unit_scale)
        total = ring.series([])
        for coefficient in reversed(taylor):  # Horner's rule
            total = total * self + ring.constant(coefficient)
            error = error.times(size)
        return ring.series(total.terms, [*total.errors, error])

    def __repr__(self) -> str:
        remainder = "" if self.remainder is None else f" + O({self.remainder.scale})"
        return spell_terms(self.terms) + remainder
