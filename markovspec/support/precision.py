"""The accuracy that a call asks for, and the numbers that deliver it."""

import contextlib
import math
import numbers
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from markovspec.errors import AccuracyError, LimitError, ModelError, RangeError, describe
from markovspec.language.expressions import evaluate, to_expr
from markovspec_backends import Array, Backend, Exact, Float64, Multiprecision, Number

from .limits import require
from .progress import solving

Result = TypeVar("Result")
FLOAT_TOLERANCE = mpq(1, 10**11)
SMALLEST_FLOAT = 1e-290  # below this, floats are only promised to be that close to the truth


class RoundingError(RangeError):
    """Rounding errors may pass the tolerance. Analyses catch this and repeat with more digits."""


def whole_number(value: object, what: str, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ModelError(f"{what} must be an integer of at least {least}, not {describe(value)}.")
    return int(value)


def real_number(value: object, what: str) -> Number:
    """The exact value of a number, or of a string such as "1/3"."""
    try:
        expr = to_expr(value)
        if not expr.names and (result := evaluate(expr)) == result:
            return result
    except ModelError:
        pass
    raise ModelError(f"{what} must be a finite number, not {describe(value)}.")


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise LimitError(
            "There is not enough memory. Try a smaller model or a larger tol."
        ) from None


class Precision:
    """Results have the numbers of `output`. The work is done in `backend`, which may be wider."""

    def __init__(self, digits: object = None, tol: object = None, exact: bool = False) -> None:
        self.digits = None if digits is None else whole_number(digits, "digits", 1)
        self.output: Backend = Exact() if exact else Float64()
        self.tol, finest = FLOAT_TOLERANCE, mpq(1, 10**15)
        if self.digits is not None:
            if exact:
                raise ModelError("pass digits= or exact=True, not both.")
            require("digits", self.digits, "The precision")
            self.output = Multiprecision(self.digits)
            self.tol, finest = mpq(1, 10 ** (self.digits + 1)), mpq(1, 10 ** (self.digits + 10))
        # By default, rounding may use up what is left of ten digits.
        self.rounding = 4 if tol is None and digits is None else 0.5
        if tol is not None:
            self.tol = mpq(real_number(tol, "tol"))
            if not 0 < self.tol < 1:
                raise ModelError(f"tol must lie between 0 and 1, but is {tol}.")
            if self.tol < finest and not exact:
                needed = int(-self.output.log2(self.tol) * 0.30103) + 1
                have = "floats" if self.digits is None else f"{self.digits} digits"
                raise AccuracyError(
                    f"tol={tol} is finer than {have} can deliver.\nPass digits={needed}."
                )
        self.tol = mpfr(self.tol, 64)
        self.backend = self.output
        self._lock = threading.RLock()  # threads that share a result take turns in refining it

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def export(self, value: object) -> Number:
        result = self.output.export(value)
        if isinstance(result, float) and math.isinf(result) and gmpy2.is_finite(mpfr(value)):
            raise AccuracyError(
                f"The result, {mpfr(value):.3g}, is too large for a float.\nPass digits=15."
            )
        return result

    def export_array(self, array: Array) -> Array:
        if self.output.bounded_range:
            return self.output.array(array)
        entries = map(self.export, array.ravel().tolist())
        return np.fromiter(entries, object, array.size).reshape(array.shape)

    def widen(self) -> None:
        if isinstance(self.backend, Exact):
            raise AssertionError("exact numbers are neither rounded nor bounded")
        digits = getattr(self.backend, "digits", 0)
        if digits > (self.digits or 0) + 200:
            raise AccuracyError(
                "The problem is too ill-conditioned: 200 more digits do not suffice."
            )
        self.backend = Multiprecision(digits + max(digits - (self.digits or 0), 15))

    def run(self, task: Callable[[], Result]) -> Result:
        """Do `task` in `backend`. If the numbers do not suffice: widen them, and repeat."""
        with self._lock, solving():
            while True:
                try:
                    with self.backend.context(), within_memory():
                        return task()
                except RangeError:
                    self.widen()

    def relative(self, error: Number, size: Number) -> Number:
        if not error:
            return mpfr(0)
        if isinstance(error, float) and isinstance(size, float) and self.output.bounded_range:
            return mpfr(float(error) / (abs(float(size)) + SMALLEST_FLOAT))
        error, size = (x.item() if isinstance(x, np.generic) else x for x in (error, size))
        size = abs(mpfr(size)) + (SMALLEST_FLOAT if self.output.bounded_range else 0)
        return mpfr(error) / size if size else mpfr("inf" if error else 0)

    def check_divisor(self, chance: Number, never: str) -> None:
        """Refuse to condition on an event that does not happen, or that floats cannot weigh."""
        floats, remedy = (
            self.output.bounded_range,
            "\nIf it is only too rare for floats, pass digits=15.",
        )
        if not chance:
            raise ModelError(f"{never}.{remedy * floats}")
        if floats and chance < 1e-250:
            raise AccuracyError("The condition is met too rarely for floats.\nPass digits=15.")

    def check_rounding(self, units: float) -> Number:
        """The relative error of this many roundings, and of the result's own, if tolerable."""
        error = mpfr(units) * self.backend.eps
        if error > self.tol * self.rounding:
            raise RoundingError
        return error + self.output.eps
