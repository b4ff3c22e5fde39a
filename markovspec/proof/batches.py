"""A geometric batch as a run of states in which no time passes.

Each state of a run ends it with one probability, and otherwise leads to the next. The outcomes have
exactly the law of the batch, and the states of a run serve all batches that pass through them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from .values import Far, NotProved, Stretch, Value, Walk, divide, is_exact, is_zero, minus, power

Point = tuple[Value, ...]  # the values of the variables
Piece = tuple[Point, tuple[int, ...], Value]  # a first point, a step, and a length or None
Outcome = tuple[Value, Point, "Run | None"]
SHORT_PIECE = 12  # members that are not worth a run
MOST_MEMBERS = 2000  # that are written out one by one


class Batch(Protocol):
    """A family without end, in one state. The index may be a `Walk`."""

    def passes(self, k: Value) -> bool: ...
    def rate(self, k: Value) -> Value: ...
    def target(self, k: Value) -> Point: ...
    def rest(self, k: int) -> Value | None:
        """The sum of the rates from k on, if it has a formula."""


class Run(NamedTuple):
    """It moves by `step` up to `last`, or for ever, and then through `rest`. It stays at the end of
    that; or, if it is `limited`, it has no members beyond."""

    ratio: Value
    step: tuple[int, ...]
    last: Point | None = None
    rest: tuple[Point, ...] = ()
    limited: bool = False

    def ends(self, point: Point) -> Value:
        """The probability that it ends at this point, once it is there."""
        if self.last is None or not self.limited:
            return 1 - self.ratio
        place = next(k for k, step in enumerate(self.step) if step)
        ahead = divide(minus(self.last[place], point[place]), self.step[place]) + len(self.rest)
        return divide(1 - self.ratio, 1 - power(self.ratio, ahead + 1))

    def next(self, point: Point) -> tuple[Point, Run | None]:
        if self.last is None or not all(map(is_zero, map(minus, point, self.last))):
            return _moved(point, self.step, 1), self
        point, *rest = self.rest or (point,)
        return point, self._replace(last=point, rest=tuple(rest)) if rest else None


def _moved(point: Point, step: tuple[int, ...], count: Value) -> Point:
    return tuple(x + count * d for x, d in zip(point, step, strict=True))


def _rates(batch: Batch, k: Value) -> tuple[Value, Value]:
    """The rate from the index k on, and for how many indices it has that form."""
    index = Walk(Stretch(), k, 1)
    return batch.rate(index) if batch.passes(index) else 0, index.stretch.length


def outcomes(batch: Batch, first: int, level: int | None) -> Iterator[Outcome]:
    """For the family from the index `first` on: a rate, a point, and the run that begins there.

    `level` is the place of the variable whose tail is checked, if there is one.
    """
    for k in range(first, first + MOST_MEMBERS):
        rate, count = _rates(batch, k)
        if (rate, count) == (0, None):
            return
        is_geometric = isinstance(rate, Walk) and not rate.slope and is_exact(rate.ratio)
        is_last = count is None or (count != 1 and _rates(batch, k + count) == (0, None))
        if is_geometric and 0 <= rate.ratio < 1 and is_last:
            yield from _geometric(batch, k, count, rate, level)
            return
        if batch.passes(index := Walk(Stretch(), k, 1)):
            is_fixed = not any(isinstance(x, Walk) for x in batch.target(index))
            if is_fixed and index.stretch.length is None and (rest := batch.rest(k)) is not None:
                yield rest, batch.target(k), None
                return
            if isinstance(index.stretch.length, Far):
                break
            yield batch.rate(k), batch.target(k), None
    raise NotProved("a batch is neither geometric, nor ends in one state from some size on")


def _pieces(batch: Batch, k: Value, count: Value) -> list[Piece]:
    """The targets of `count` members from k on, or of all, in stretches with one step each."""
    pieces: list[Piece] = []
    while (not pieces or pieces[-1][2] is not None) and count != 0:
        stretch = Stretch(count)
        walks = [
            x if isinstance(x, Walk) else Walk(stretch, x)
            for x in batch.target(Walk(stretch, k, 1))
        ]
        if len(pieces) > 100 or any(x.ratio != 1 or x.slope != int(x.slope) for x in walks):
            raise NotProved("the jumps of a batch are not linear in its size")
        pieces.append(
            (tuple(x.base for x in walks), tuple(int(x.slope) for x in walks), stretch.length)
        )
        k, count = k + (stretch.length or 0), count and minus(count, stretch.length)
    return pieces


def _points(pieces: list[Piece]) -> list[Point]:
    """A piece without end, which must then be at rest, counts once."""
    if any(isinstance(count, Far) or (count or 0) > MOST_MEMBERS for _, _, count in pieces):
        raise NotProved("a batch has too many different effects")
    return [_moved(start, step, i) for start, step, count in pieces for i in range(count or 1)]


def _geometric(
    batch: Batch, k: int, count: Value, masses: Walk, level: int | None
) -> Iterator[Outcome]:
    """The run is the piece without end, or the longest that lowers the level. Members before it are
    written out."""
    pieces, rate, ratio = _pieces(batch, k, count), masses.base, masses.ratio
    sizes = {
        place: length if isinstance(length, int) else math.inf
        for place, (_, step, length) in enumerate(pieces)
        if (any(step) if level is None or length is None else step[level] < 0)
        and not (isinstance(length, int) and length <= SHORT_PIECE)
    }
    place = max(reversed(sizes), key=sizes.__getitem__, default=len(pieces) - (count is None))
    for point in (before := _points(pieces[:place])):
        yield rate, point, None
        rate = rate * ratio
    for start, step, length in pieces[place : place + 1]:
        run = Run(ratio, step) if any(step) else None
        if length is not None:
            last, rest = _moved(start, step, length + -1), _points(pieces[place + 1 :])
            if any(isinstance(x, Far) for point in (last, *rest) for x in point):
                raise NotProved("a batch ends at a point that moves with the level")
            run = Run(ratio, step, last, tuple(rest), count is not None)
        beyond = 0 if count is None else power(ratio, count + -len(before))
        yield divide(rate * (1 - beyond), 1 - ratio), start, run
