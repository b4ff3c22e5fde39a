"""The coefficients and exponents of an asymptotic expansion.

An expansion such as 3 * n**(1/2) - 2 + O(1/n) needs little of its constants: arithmetic, a few
functions, and their signs. `Constants` lists these needs. `NUMBERS` meets them with numbers, and
symbolic code can meet them with formulas in the parameters of a model, so that a numeric answer
and a formula come from the same derivation.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import gmpy2
from gmpy2 import mpfr, mpq

from markovspec.errors import LimitError
from markovspec.language.expressions import Expr, evaluate, tree
from markovspec.large_levels.unknown import Undefined, Unknown

Constant = Any  # whatever a subclass of `Constants` computes with

# Irrational numbers are rounded, and a difference of two that agree in nearly all of these bits is
# zero. That is also how the model language defines the value of sqrt(2)**2 - 2.
IRRATIONAL_BITS = 4096
_TRUSTED_SHARE = 0.875  # of the bits; a long chain of operations may have spoilt the others


class Constants(ABC):
    """A field of constants that can tell their signs."""

    def __init__(self) -> None:
        self.zero = self.number(mpq(0))
        self.one = self.number(mpq(1))

    @abstractmethod
    def number(self, rational: mpq) -> Constant:
        """A rational number as a constant."""

    @abstractmethod
    def value(self, expr: Expr, state: Mapping[str, Any]) -> Constant:
        """The value of an expression that is free of the level. `state` has the other variables."""

    @abstractmethod
    def sign(self, constant: Constant) -> int:
        """-1, 0 or 1. A field of formulas may assume a sign, or raise an exception of its own."""

    @abstractmethod
    def rational(self, constant: Constant) -> mpq | None:
        """The constant as a rational number; None if it is not known to be one."""

    @abstractmethod
    def apply(self, op: str, *constants: Constant) -> Constant:
        """An operator of the model language, such as "exp", "pow" or "pi", applied to constants."""

    def is_zero(self, constant: Constant) -> bool:
        """Is it plainly zero? Unlike `sign`, this must not assume anything."""
        return bool(constant == 0)

    def add(self, left: Constant, right: Constant) -> Constant:
        return left + right

    def multiply(self, left: Constant, right: Constant) -> Constant:
        return left * right

    def divide(self, top: Constant, bottom: Constant) -> Constant:
        return top / bottom

    def negate(self, constant: Constant) -> Constant:
        return -constant

    def compare(self, left: Constant, right: Constant) -> int:
        """The sign of left - right."""
        difference = self.add(left, self.negate(right))
        return 0 if self.is_zero(difference) else self.sign(difference)


class Numbers(Constants):
    """Exact rationals (mpq), and irrational numbers (mpfr) of `bits` bits."""

    def __init__(self, bits: int = IRRATIONAL_BITS) -> None:
        super().__init__()
        self.bits = bits
        self._rounded = gmpy2.context(precision=bits)

    def number(self, rational: mpq) -> Constant:
        return mpq(rational)

    def value(self, expr: Expr, state: Mapping[str, Any]) -> Constant:
        try:
            with gmpy2.context(precision=self.bits):
                number = evaluate(expr, state)
        except LimitError:
            raise Unknown(f'"{expr}" is too large to be represented') from None
        if number != number:
            raise Undefined(f'"{expr}" is undefined')
        return number

    def sign(self, constant: Constant) -> int:
        return int(constant > 0) - int(constant < 0)

    def rational(self, constant: Constant) -> mpq | None:
        return None if type(constant) is mpfr else constant

    def apply(self, op: str, *constants: Constant) -> Constant:
        arguments = dict(zip("xyz", constants, strict=False))
        return self.value(Expr(op, *map(tree.name, arguments)), arguments)

    def add(self, left: Constant, right: Constant) -> Constant:
        if type(left) is not mpfr and type(right) is not mpfr:
            return left + right
        total = self._rounded.add(left, right)
        if not total:
            return self.zero
        rounded_term = left if type(left) is mpfr else right
        cancelled_bits = gmpy2.get_exp(rounded_term) - gmpy2.get_exp(total)
        return self.zero if cancelled_bits > _TRUSTED_SHARE * self.bits else total

    def multiply(self, left: Constant, right: Constant) -> Constant:
        if type(left) is not mpfr and type(right) is not mpfr:
            return left * right
        return self._rounded.mul(left, right) or self.zero

    def divide(self, top: Constant, bottom: Constant) -> Constant:
        if type(top) is not mpfr and type(bottom) is not mpfr:
            return top / bottom
        return self._rounded.div(top, bottom) or self.zero

    def negate(self, constant: Constant) -> Constant:
        return self._rounded.minus(constant) if type(constant) is mpfr else -constant

    def compare(self, left: Constant, right: Constant) -> int:
        if type(left) is not mpfr and type(right) is not mpfr:
            return 0 if left == right else 1 if left > right else -1
        return super().compare(left, right)


NUMBERS = Numbers()
