"""What is kept of a simulated path: time integrals by batch, and the maximum of each busy period.

A path comes in parts, each as an array of the numbers of its states and the time spent in each.
For the method of batch means, a `Batch` adds up the integral of each watched expression over
time, and notes its range, which shows whether it varied at all. `BusyPeriods` cuts the path at its
idle states, and keeps the largest value of an expression between each two.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from markovspec.errors import AccuracyError, ModelError
from markovspec.language.expressions import Expr, to_float

from .actions import State, remembered
from .chain import Chain

_LARGEST_VALUE = 1e200  # so that its integral over a long time still fits a float


class Readings:
    """The values of some expressions in the states of a chain. The keys name them in messages."""

    def __init__(self, chain: Chain, expressions: Mapping[str, Expr]) -> None:
        self._chain = chain
        self.labels = list(expressions)
        self._functions = [self._function(expr) for expr in expressions.values()]
        self._table = np.empty((0, len(expressions)))  # a row for each state, and room for more
        self._filled = 0

    def _function(self, expr: Expr) -> Callable[[State], float]:
        meter = self._chain.meter
        names = self._chain.instance.names
        return remembered(names, expr.names, lambda scope: to_float(meter.value(expr, scope)))

    def along(self, path: np.ndarray) -> np.ndarray:
        """A row for each state number in `path`, and a column for each expression."""
        nodes = self._chain.expanded
        if len(nodes) > len(self._table):
            self._table = np.resize(self._table, (2 * len(nodes), len(self.labels)))
        for node in nodes[self._filled :]:
            self._table[node.number] = [function(node.state) for function in self._functions]
        self._filled = len(nodes)
        return self._table[path]

    def checked(self, path: np.ndarray) -> np.ndarray:
        """As `along`, but a value that is undefined or too large is an error."""
        values = self.along(path)
        is_usable = np.abs(values) < _LARGEST_VALUE
        if is_usable.all():
            return values
        row, column = np.argwhere(~is_usable)[0]
        instance = self._chain.instance
        state = instance.spell(self._chain.expanded[path[row]].state)
        place = f"{instance.declared.place(self.labels[column])}: in state {state}, it is"
        if math.isnan(values[row, column]):
            raise ModelError(f'{place} undefined.\nGive that case a value with "a if c else b".')
        raise AccuracyError(f"{place} too large for floats.\nScale it down.")


class Batch:
    """One part of a path: its `time`, and for each reading its integral and its range."""

    def __init__(self, readings: int) -> None:
        self.time = 0.0
        self.totals = np.zeros(readings)
        self.least = np.full(readings, math.inf)
        self.most = np.full(readings, -math.inf)

    def add(self, readings: Readings, path: np.ndarray, stays: np.ndarray) -> None:
        """Add a stay of each length in `stays`, in the state of that place in `path`."""
        states, visit = np.unique(path, return_inverse=True)
        times = np.bincount(visit, stays)
        values = readings.checked(states[times > 0])  # a state that takes no time has no value
        times = times[times > 0]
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
        self._of = Readings(chain, {"of": of})
        self._idle = Readings(chain, {"idle": idle})
        self._maxima: list[np.ndarray] = []
        # That of the period under way. It is +inf until the path has been idle, as that period's
        # beginning was not seen, and -inf while the path is idle. Neither is kept.
        self._maximum_so_far = math.inf
        self.unfinished = 0  # events since the path was last idle

    def add(self, path: np.ndarray, *, keep: bool) -> None:
        """Follow the next states. With `keep`, the periods that end in them join the sample."""
        is_idle = self._idle.checked(path)[:, 0] != 0
        values = np.full(len(path), -math.inf)
        values[~is_idle] = self._of.checked(path[~is_idle])[:, 0]
        values = np.append(self._maximum_so_far, values)
        beginnings = np.append(0, np.flatnonzero(is_idle) + 1)
        maxima = np.maximum.reduceat(values, beginnings)
        self._maximum_so_far = maxima[-1]
        if is_idle.any():
            self.unfinished = 0
        self.unfinished += len(path) - int(beginnings[-1])
        if keep:
            ended = maxima[:-1]
            self._maxima.append(ended[np.isfinite(ended)])

    def maxima(self) -> np.ndarray:
        """The sample, in the order of time."""
        return np.concatenate(self._maxima)
