"""The accuracy that a call asks for, and the number system that delivers it.

A user passes `digits=`, `tol=`, `exact=True` or nothing. `Precision` turns that into

- `tol`, the relative error that truncating an infinite chain may cause: by default 1e-11, so that
  ten digits are right, and 10**-(digits + 1) with `digits`;
- `output`, the kind of number that the user gets: floats, mpmath numbers or rationals;
- `backend`, the numbers that the solvers work in.

The last two begin as the same. If a probability underflows, or rounding errors may pass the
tolerance, a solver raises `RangeError`. `Precision.run` then repeats the task with more digits, and
the user still gets the kind of number that was asked for.
"""

import math
import numbers
import threading
from collections.abc import Callable
from typing import TypeVar

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from markovspec.errors import AccuracyError, ModelError, RangeError, describe
from markovspec.language.expressions import evaluate, to_expr
from markovspec_backends import Array, Backend, Exact, Float64, Multiprecision, Number

from .guards import within_memory
from .limits import require
from .progress import solving

Result = TypeVar("Result")

FLOAT_TOLERANCE = mpq(1, 10**11)  # a tenth of a unit in the tenth digit
SMALLEST_FLOAT = 1e-290  # below this, floats are only promised to be that close to the truth
_FINEST_FLOAT_TOLERANCE = mpq(1, 10**15)  # a few roundings of a float
_FINEST_EXTRA_DIGITS = 10  # how far `tol` may go beyond `digits`; the back end carries 15 more
_RAREST_FLOAT_CONDITION = 1e-250  # dividing by less would magnify SMALLEST_FLOAT beyond 1e-40
_FIRST_EXTRA_DIGITS = 15  # each later widening doubles the extra digits
_MOST_EXTRA_DIGITS = 200
# The rounding error that is tolerated, in units of `tol`. By default it may use up what is left
# of ten digits. A tolerance that the user has set is shared with the truncation.
_DEFAULT_ROUNDING = 4
_STRICT_ROUNDING = 0.5


class RoundingError(RangeError):
    """Rounding errors may pass the tolerance. Analyses catch this and repeat with more digits."""


def whole_number(value: object, what: str, least: int = 0) -> int:
    """The user's argument `what` as an int. Raises `ModelError` unless it is one from `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ModelError(f"{what} must be an integer of at least {least}, not {describe(value)}.")
    return int(value)


def real_number(value: object, what: str) -> Number:
    """The exact value of the user's argument `what`: a number, or a string such as "1/3"."""
    try:
        expr = to_expr(value)
        if not expr.names:
            number = evaluate(expr)
            if number == number:  # it is not NaN
                return number
    except ModelError:
        pass
    raise ModelError(f"{what} must be a finite number, not {describe(value)}.")


class Precision:
    """Results have the numbers of `output`. The work is done in `backend`, which may be wider."""

    def __init__(self, digits: object = None, tol: object = None, exact: bool = False) -> None:
        self.digits = None if digits is None else whole_number(digits, "digits", 1)
        self.output = self._output_numbers(exact)
        self.backend = self.output
        self.tol = mpfr(self._tolerance(tol, exact), 64)
        is_default = tol is None and digits is None
        self.rounding = _DEFAULT_ROUNDING if is_default else _STRICT_ROUNDING
        self._lock = threading.RLock()  # threads that share a result take turns in refining it

    def _output_numbers(self, exact: bool) -> Backend:
        if self.digits is None:
            return Exact() if exact else Float64()
        if exact:
            raise ModelError("pass digits= or exact=True, not both.")
        require("digits", self.digits, "The precision")
        return Multiprecision(self.digits)

    def _tolerance(self, tol: object, exact: bool) -> mpq:
        """The user's `tol` if these numbers can deliver it, or else the default for them."""
        if self.digits is None:
            default = FLOAT_TOLERANCE
            finest = _FINEST_FLOAT_TOLERANCE
        else:
            default = mpq(1, 10 ** (self.digits + 1))
            finest = mpq(1, 10 ** (self.digits + _FINEST_EXTRA_DIGITS))
        if tol is None:
            return default
        tolerance = mpq(real_number(tol, "tol"))
        if not 0 < tolerance < 1:
            raise ModelError(f"tol must lie between 0 and 1, but is {tol}.")
        if tolerance < finest and not exact:
            digits_per_bit = 0.30103
            needed = int(-self.output.log2(tolerance) * digits_per_bit) + 1
            have = "floats" if self.digits is None else f"{self.digits} digits"
            raise AccuracyError(
                f"tol={tol} is finer than {have} can deliver.\nPass digits={needed}."
            )
        return tolerance

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_lock": None}  # a lock cannot be pickled

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def export(self, value: object) -> Number:
        """A number of `backend` as the user gets it. A finite one never becomes infinite."""
        exported = self.output.export(value)
        if isinstance(exported, float) and math.isinf(exported) and gmpy2.is_finite(mpfr(value)):
            raise AccuracyError(
                f"The result, {mpfr(value):.3g}, is too large for a float.\nPass digits=15."
            )
        return exported

    def export_array(self, array: Array) -> Array:
        """An array of `backend` as the user gets it: of floats, or else of objects."""
        if self.output.bounded_range:
            return self.output.array(array)
        entries = map(self.export, array.ravel().tolist())
        return np.fromiter(entries, object, array.size).reshape(array.shape)

    def widen(self) -> None:
        """Go on with more digits than before, and with exponents that do not overflow."""
        if isinstance(self.backend, Exact):
            raise AssertionError("exact numbers are neither rounded nor bounded")
        digits_now = getattr(self.backend, "digits", 0)
        extra_digits = digits_now - (self.digits or 0)
        if extra_digits > _MOST_EXTRA_DIGITS:
            raise AccuracyError(
                "The problem is too ill-conditioned: "
                f"{_MOST_EXTRA_DIGITS} more digits do not suffice."
            )
        self.backend = Multiprecision(digits_now + max(extra_digits, _FIRST_EXTRA_DIGITS))

    def run(self, task: Callable[[], Result]) -> Result:
        """What `task` returns in `backend`. If the numbers do not suffice: widen, and repeat."""
        with self._lock, solving():
            while True:
                try:
                    with self.backend.context(), within_memory():
                        return task()
                except RangeError:
                    self.widen()

    def relative(self, error: Number, size: Number) -> Number:
        """error / |size|, as a number that cannot overflow.

        For results in floats, `SMALLEST_FLOAT` is added to the size, since no relative accuracy is
        promised for a result that underflows.
        """
        if not error:
            return mpfr(0)
        in_floats = self.output.bounded_range
        if in_floats and isinstance(error, float) and isinstance(size, float):
            return mpfr(float(error) / (abs(float(size)) + SMALLEST_FLOAT))
        divisor = abs(_as_mpfr(size)) + (SMALLEST_FLOAT if in_floats else 0)
        return _as_mpfr(error) / divisor if divisor else mpfr("inf")

    def check_divisor(self, chance: Number, never: str) -> None:
        """Refuse to condition on an event that does not happen, or that floats cannot weigh.

        `chance` is the event's probability, and `never` the message for a probability of 0.
        """
        in_floats = self.output.bounded_range
        if not chance:
            remedy = "\nIf it is only too rare for floats, pass digits=15." if in_floats else ""
            raise ModelError(f"{never}.{remedy}")
        if in_floats and chance < _RAREST_FLOAT_CONDITION:
            raise AccuracyError("The condition is met too rarely for floats.\nPass digits=15.")

    def check_rounding(self, units: float) -> Number:
        """The relative error of this many roundings in `backend`, and of the result's own.

        Raises `RoundingError` if that is more than the tolerance allows.
        """
        error = mpfr(units) * self.backend.eps
        if error > self.tol * self.rounding:
            raise RoundingError
        return error + self.output.eps


def _as_mpfr(number: Number) -> mpfr:
    return mpfr(number.item() if isinstance(number, np.generic) else number)
