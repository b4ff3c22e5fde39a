"""Any frozen continuous distribution of `scipy.stats`, in floats."""

from __future__ import annotations

import contextlib
import math
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from gmpy2 import mpq

from markovspec.language.expressions import Expr, Number, tree
from markovspec_backends import Array

from .base import Law, ToSympy, Value

if TYPE_CHECKING:
    import sympy


_quiet_lock = threading.Lock()  # the filters of warnings are shared by all threads


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    with _quiet_lock, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


@dataclass(frozen=True)
class Frozen(Law):
    distribution: Any
    name = "scipy"
    accuracy = 1e-12  # it may have kinks, at which the quadrature converges slowly

    def check(self) -> None:
        """It was checked when it was read."""

    def mean(self) -> Number:
        mean = float(self.distribution.mean())
        return mpq(mean) if math.isfinite(mean) else math.inf

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        return convert(tree.num(self.mean()))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> None:
        return None

    def has_moment(self, order: float) -> bool:
        """Judged by how the far quantiles grow."""
        with _quiet():
            near, far = self.distribution.isf([1e-10, 1e-14])
            return not order * np.log10(far / near) >= 3.999

    def quadrature(self, step: float, bits: int, moments: int) -> list[tuple[Number, Number]]:
        """The trapezoidal rule in a variable that crowds the quantiles toward both ends."""
        v = np.arange(-7, 5 + step / 2, step)
        beyond = 1 / (1 + np.exp(np.abs(np.sinh(v))))
        with _quiet():
            times = np.where(v < 0, self.distribution.ppf(beyond), self.distribution.isf(beyond))
        sound = np.isfinite(times) & (times >= 0)
        return list(zip(times[sound], (beyond * (1 - beyond) * np.cosh(v))[sound], strict=True))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.distribution.rvs(size=count, random_state=rng)
