"""What is kept of a path: time integrals for each batch, and the maximum of each busy period."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from markovspec.errors import AccuracyError, ModelError
from markovspec.language.expressions import Expr, to_float

from .chain import Chain, State, remembered


class Readings:
    """The values of some expressions in the states of a chain. The keys name them in messages."""

    def __init__(self, chain: Chain, expressions: Mapping[str, Expr]) -> None:
        self.chain, self.labels = chain, list(expressions)
        self._functions = [self._function(expr) for expr in expressions.values()]
        self._values, self._filled = np.empty((0, len(expressions))), 0

    def _function(self, expr: Expr) -> Callable[[State], float]:
        names, meter = self.chain.instance.names, self.chain.meter
        return remembered(names, expr.names, lambda scope: to_float(meter.value(expr, scope)))

    def along(self, path: np.ndarray) -> np.ndarray:
        """A row for each state number in `path`, and a column for each expression."""
        nodes = self.chain.expanded
        if len(nodes) > len(self._values):
            self._values = np.resize(self._values, (2 * len(nodes), len(self.labels)))
        for node in nodes[self._filled :]:
            self._values[node.number] = [function(node.state) for function in self._functions]
        self._filled = len(nodes)
        return self._values[path]

    def checked(self, path: np.ndarray) -> np.ndarray:
        values = self.along(path)
        if not (np.abs(values) < 1e200).all():
            row, column = np.argwhere(~(np.abs(values) < 1e200))[0]
            instance = self.chain.instance
            state = instance.spell(self.chain.expanded[path[row]].state)
            place = f"{instance.declared.place(self.labels[column])}: in state {state}, it is"
            if math.isnan(values[row, column]):
                raise ModelError(
                    f'{place} undefined.\nGive that case a value with "a if c else b".'
                )
            raise AccuracyError(f"{place} too large for floats.\nScale it down.")
        return values


class Batch:
    """The time integrals and the ranges of the readings over one part of a path."""

    def __init__(self, width: int) -> None:
        self.time, self.totals = 0.0, np.zeros(width)
        self.least, self.most = np.full(width, math.inf), np.full(width, -math.inf)

    def add(self, readings: Readings, path: np.ndarray, stays: np.ndarray) -> None:
        states, positions = np.unique(path, return_inverse=True)
        times = np.bincount(positions, stays)
        states, times = states[times > 0], times[times > 0]
        values = readings.checked(states)
        with np.errstate(over="ignore", invalid="ignore"):
            self.time += float(times.sum())
            self.totals += times @ values
        if not (math.isfinite(self.time) and np.isfinite(self.totals).all()):
            raise AccuracyError("a time is beyond the range of floats.\nUse another unit of time.")
        self.least = np.minimum(self.least, values.min(axis=0, initial=math.inf))
        self.most = np.maximum(self.most, values.max(axis=0, initial=-math.inf))


class BusyPeriods:
    """The maximum of `of` over each unbroken series of states in which `idle` is false."""

    def __init__(self, chain: Chain, of: Expr, idle: Expr) -> None:
        self._of, self._idle = Readings(chain, {"of": of}), Readings(chain, {"idle": idle})
        self._maxima: list[np.ndarray] = []
        self._open = math.inf  # the maximum so far; infinite until the path has been idle
        self.unfinished = 0  # events since the path was last idle

    def add(self, path: np.ndarray, *, keep: bool) -> None:
        idle = self._idle.checked(path)[:, 0] != 0
        values = np.full(len(path) + 1, -math.inf)
        values[0], values[1:][~idle] = self._open, self._of.checked(path[~idle])[:, 0]
        starts = np.concatenate([[0], np.flatnonzero(idle) + 1])
        maxima = np.maximum.reduceat(values, starts)
        self._open, ended = maxima[-1], maxima[:-1]
        self.unfinished = len(path) - int(starts[-1]) + (0 if idle.any() else self.unfinished)
        if keep:
            self._maxima.append(ended[np.isfinite(ended)])

    def maxima(self) -> np.ndarray:
        return np.concatenate(self._maxima)
