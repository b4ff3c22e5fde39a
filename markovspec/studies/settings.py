"""Carries the caller's global settings to a worker, so that it computes the same numbers.

A user's function in a sweep may do arithmetic of its own, as in `result.mean("n") / 3`. Its
precision is then that of `mpmath.mp`, which a new process would have at 15 digits. So before a
sweep is shared out, `Settings.of_caller()` notes all that numbers depend on, and each task runs
within `settings.applied()`.

Some settings belong to a thread, and are simply entered. Others belong to the whole process, and
a Dask worker may run tasks of several sweeps in its threads. Tasks that want the same settings run
together, others wait for their turn, and the last task to leave puts the worker's own back.
"""

from __future__ import annotations

import contextlib
import dataclasses
import decimal
import importlib
import sys
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import gmpy2
import numpy as np

from markovspec.support.limits import Limits
from markovspec_backends import lazy_import


class _Place(NamedTuple):
    """Where a setting of the whole process is: `mpmath.mp.prec`, for one."""

    module: str
    holder: str
    attribute: str

    def _holder(self) -> Any:
        with lazy_import:
            return getattr(importlib.import_module(self.module), self.holder)

    def read(self) -> Any:
        return getattr(self._holder(), self.attribute)

    def write(self, value: Any) -> None:
        setattr(self._holder(), self.attribute, value)


_PLACES = (
    *(_Place("markovspec", "limits", field.name) for field in dataclasses.fields(Limits)),
    _Place("mpmath", "mp", "prec"),
    _Place("mpmath", "iv", "prec"),
    _Place("flint", "ctx", "prec"),
)


@dataclasses.dataclass(frozen=True)
class Settings:
    """The size limits of markovspec, and the precision and error handling of number libraries."""

    of_process: dict[_Place, Any]
    gmpy2_bits: int
    decimal_context: decimal.Context
    numpy_errors: dict[str, Any]  # whether an overflow, say, is ignored, warned of or raised

    @classmethod
    def of_caller(cls) -> Settings:
        """The present settings. A library that has not been imported has none."""
        return cls(
            {place: place.read() for place in _PLACES if place.module in sys.modules},
            gmpy2.get_context().precision,
            decimal.getcontext().copy(),
            # A handler that is called or logged to stays behind.
            {kind: how for kind, how in np.geterr().items() if how not in ("call", "log")},
        )

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with (
            _this_process.using(self.of_process),
            gmpy2.context(precision=self.gmpy2_bits),
            decimal.localcontext(self.decimal_context),
            np.errstate(**self.numpy_errors),
        ):
            yield


class _SharedProcess:
    """Lets threads take turns with the settings of the process."""

    def __init__(self) -> None:
        self._turn = threading.Condition()
        self._running_tasks = 0
        self._in_force: dict[_Place, Any] = {}
        self._before: dict[_Place, Any] = {}

    @contextlib.contextmanager
    def using(self, wanted: dict[_Place, Any]) -> Iterator[None]:
        with self._turn:
            self._turn.wait_for(lambda: self._running_tasks == 0 or self._in_force == wanted)
            if self._running_tasks == 0:
                self._before = {place: place.read() for place in wanted}
                self._put_in_force(wanted)
            self._running_tasks += 1
        try:
            yield
        finally:
            with self._turn:
                self._running_tasks -= 1
                if self._running_tasks == 0:
                    self._put_in_force(self._before)
                    self._turn.notify_all()

    def _put_in_force(self, values: dict[_Place, Any]) -> None:
        for place, value in values.items():
            place.write(value)
        self._in_force = values


_this_process = _SharedProcess()
