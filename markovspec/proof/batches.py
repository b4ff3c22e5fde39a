"""A geometric batch as a run of states in which no time passes.

Each state of a run ends it with one probability, and otherwise leads to the next. The outcomes have
exactly the law of the batch, and the states of a run serve all batches that pass through them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from .values import Far, NotProved, Stretch, Value, Walk, divide, is_exact, is_zero, minus

Point = tuple[Value, ...]  # the values of the variables
MOST_MEMBERS = 2000  # that are written out one by one


class Batch(Protocol):
    """A family without end, in one state. The index may be a `Walk`."""

    def passes(self, k: Value) -> bool: ...
    def rate(self, k: Value) -> Value: ...
    def target(self, k: Value) -> Point: ...
    def rest(self, k: int) -> Value | None:
        """The sum of the rates from k on, if it has a formula."""


class Run(NamedTuple):
    """It moves by `step` up to `last`, or for ever; then through `rest`, and stays at its end."""

    ratio: Value
    step: tuple[int, ...]
    last: Point | None = None
    rest: tuple[Point, ...] = ()

    def next(self, point: Point) -> tuple[Point, Run | None]:
        if self.last is None or not all(map(is_zero, map(minus, point, self.last))):
            return _moved(point, self.step, 1), self
        point, *rest = self.rest
        return point, self._replace(last=point, rest=tuple(rest)) if rest else None


def _moved(point: Point, step: tuple[int, ...], count: Value) -> Point:
    return tuple(x + count * d for x, d in zip(point, step, strict=True))


def outcomes(
    batch: Batch, first: int, level: int | None
) -> Iterator[tuple[Value, Point, Run | None]]:
    """For the family from the index `first` on: a rate, a point, and the run that begins there.

    `level` is the place of the variable whose tail is checked, if there is one.
    """
    for k in range(first, first + MOST_MEMBERS):
        index, other = Walk(Stretch(), k, 1), Walk(Stretch(), k, 1)
        rate = batch.rate(index) if batch.passes(index) else 0
        if index.stretch.length is None and not isinstance(rate, Walk) and rate == 0:
            return
        if index.stretch.length is None and isinstance(rate, Walk) and not rate.slope:
            if not (is_exact(rate.ratio) and 0 <= rate.ratio < 1):
                break
            yield from _geometric(batch, k, rate.base, rate.ratio, level)
            return
        if batch.passes(other):
            is_fixed = not any(isinstance(x, Walk) for x in batch.target(other))
            if is_fixed and other.stretch.length is None and (rest := batch.rest(k)) is not None:
                yield rest, batch.target(k), None
                return
            yield batch.rate(k), batch.target(k), None
    raise NotProved(
        "a batch is neither geometric nor ends in one state, or its guard reads the level"
    )


def _geometric(
    batch: Batch, k: Value, rate: Value, ratio: Value, level: int | None
) -> Iterator[tuple[Value, Point, Run | None]]:
    pieces: list[tuple[Point, tuple[int, ...], Value]] = []  # a first point, a step and a length
    while not pieces or pieces[-1][2] is not None:
        target = batch.target(Walk(stretch := Stretch(), k, 1))
        walks = [x if isinstance(x, Walk) else Walk(stretch, x) for x in target]
        if len(pieces) > 100 or any(x.ratio != 1 or x.slope != int(x.slope) for x in walks):
            raise NotProved("the jumps of a batch are not linear in its size")
        pieces.append(
            (tuple(x.base for x in walks), tuple(int(x.slope) for x in walks), stretch.length)
        )
        k = k + (stretch.length or 0)

    def points(some: list[tuple[Point, tuple[int, ...], Value]]) -> list[Point]:
        if not all(isinstance(count, int) and count <= MOST_MEMBERS for _, _, count in some):
            raise NotProved("a batch has too many different effects")
        return [_moved(start, step, i) for start, step, count in some for i in range(count)]

    # The run is the last piece if that moves, and otherwise the longest one that may be.
    long = [
        i for i, (_, step, _) in enumerate(pieces) if (any(step) if level is None else step[level])
    ]
    sizes = {i: pieces[i][2] if isinstance(pieces[i][2], int) else float("inf") for i in long}
    place = len(pieces) - 1 if any(pieces[-1][1]) or not long else max(long, key=sizes.__getitem__)
    for point in points(pieces[:place]):
        yield rate, point, None
        rate = rate * ratio
    start, step, length = pieces[place]
    run = Run(ratio, step) if any(step) else None
    if length is not None:
        run = Run(
            ratio,
            step,
            _moved(start, step, length + -1),
            (*points(pieces[place + 1 : -1]), pieces[-1][0]),
        )
        if any(isinstance(x, Far) for point in (run.last or (), *run.rest) for x in point):
            raise NotProved("a batch ends at a point that moves with the level")
    yield divide(rate, 1 - ratio), start, run
