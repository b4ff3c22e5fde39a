"""Batches of unbounded size, as finitely many moves that the checker of proofs can list.

A rule with an index k = 1, 2, ... has infinitely many jumps out of one state. If its rates are
geometric in k, say c * ratio**k, the batch is taken one customer at a time instead, in a *run* of
added states in which no time passes. Each state of the run ends it with the probability 1 - ratio,
and otherwise leads to the next. The end of the run has exactly the law of the batch, and one run
serves all batches that pass through its states.

Other rates are handled if all large k lead to one state, as when a batch fills a finite buffer.

The rule is read for whole ranges of k at once, by evaluating it at an `IndexFunction`. Its range
then says for how many k the result holds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from .values import (
    IndexFunction,
    IndexRange,
    LevelFunction,
    NotProved,
    Value,
    divide,
    is_exact,
    is_zero,
    minus,
    power,
)

Point = tuple[Value, ...]  # the values of the variables
Outcome = tuple[Value, Point, "Run | None"]  # a rate, a point, and the run that begins there
SHORT_PIECE = 12  # up to this many members are not worth a run
MOST_MEMBERS = 2000  # that are written out one by one
MOST_PIECES = 100  # ranges of k in which a rule may have different forms


class Batch(Protocol):
    """A rule with an index k, in one state. The index may be an `IndexFunction`."""

    def passes(self, k: Value) -> bool:
        """Is k in its range, with the guard true?"""

    def rate(self, k: Value) -> Value: ...

    def target(self, k: Value) -> Point: ...

    def rest(self, k: int) -> Value | None:
        """The sum of the rates from k on, if it has a formula."""


class Piece(NamedTuple):
    """The targets first, first + step, first + 2 * step, ... of consecutive members."""

    first: Point
    step: tuple[int, ...]
    length: Value  # None if there is no end


class Run(NamedTuple):
    """It moves by `step` up to the point `last`, or for ever, and then through the points `rest`.

    All longer batches end at the final point; or, if the run is `limited`, there are none. These
    fields are part of the names of states in certificates, so their order is fixed.
    """

    ratio: Value
    step: tuple[int, ...]
    last: Point | None = None
    rest: tuple[Point, ...] = ()
    limited: bool = False

    def ends(self, point: Point) -> Value:
        """The probability that it ends at this point, once it is there."""
        if self.last is None or not self.limited:
            return 1 - self.ratio
        moving = next(place for place, step in enumerate(self.step) if step)
        steps_to_last = divide(minus(self.last[moving], point[moving]), self.step[moving])
        points_left = steps_to_last + len(self.rest) + 1
        return divide(1 - self.ratio, 1 - power(self.ratio, points_left))

    def next(self, point: Point) -> tuple[Point, Run | None]:
        """The following point, and what is left of the run there; None if it must end there."""
        if self.last is None or not all(map(is_zero, map(minus, point, self.last))):
            return _moved(point, self.step, 1), self
        following, *rest = self.rest or (point,)
        return following, self._replace(last=following, rest=tuple(rest)) if rest else None


def _moved(point: Point, step: tuple[int, ...], count: Value) -> Point:
    return tuple(value + count * change for value, change in zip(point, step, strict=True))


def _from(k: Value, length: Value = None) -> IndexFunction:
    """The index k, k + 1, k + 2, ..."""
    return IndexFunction(IndexRange(length), k, 1)


def _rates_from(batch: Batch, k: Value) -> tuple[Value, Value]:
    """The rate from the index k on, and for how many indices it has that form; None for all."""
    index = _from(k)
    rate = batch.rate(index) if batch.passes(index) else 0
    return rate, index.indices.length


def has_member(batch: Batch, first: int) -> bool:
    """Does the guard hold for some index from `first` on?"""
    k: Value = first
    for _ in range(MOST_MEMBERS):
        index = _from(k)
        if batch.passes(index):
            return True
        if index.indices.length is None:
            return False
        k = k + index.indices.length
    raise NotProved("the guard of a batch does not settle as its size grows")


def outcomes(batch: Batch, first: int, level: int | None) -> Iterator[Outcome]:
    """Finitely many outcomes that stand for the members from the index `first` on.

    `level` is the place of the variable whose tail is checked, if there is one.
    """
    no_more = (0, None)
    for k in range(first, first + MOST_MEMBERS):
        rate, count = _rates_from(batch, k)
        if (rate, count) == no_more:
            return
        is_geometric = isinstance(rate, IndexFunction) and not rate.slope and is_exact(rate.ratio)
        is_last_form = count is None or (count != 1 and _rates_from(batch, k + count) == no_more)
        if is_geometric and 0 <= rate.ratio < 1 and is_last_form:
            yield from _geometric_outcomes(batch, k, count, rate, level)
            return
        index = _from(k)
        if not batch.passes(index):
            continue
        target_moves = any(isinstance(value, IndexFunction) for value in batch.target(index))
        if not target_moves and index.indices.length is None:
            rest = batch.rest(k)
            if rest is not None:
                yield rest, batch.target(k), None
                return
        if isinstance(index.indices.length, LevelFunction):
            break
        yield batch.rate(k), batch.target(k), None
    raise NotProved("a batch is neither geometric, nor ends in one state from some size on")


def _pieces(batch: Batch, k: Value, count: Value) -> list[Piece]:
    """The targets of `count` members from k on, or of all if it is None."""
    pieces: list[Piece] = []
    while count != 0:
        index = _from(k, count)
        target = [
            value if isinstance(value, IndexFunction) else IndexFunction(index.indices, value)
            for value in batch.target(index)
        ]
        is_linear = all(value.ratio == 1 and value.slope == int(value.slope) for value in target)
        if len(pieces) > MOST_PIECES or not is_linear:
            raise NotProved("the jumps of a batch are not linear in its size")
        length = index.indices.length
        step = tuple(int(value.slope) for value in target)
        pieces.append(Piece(tuple(value.base for value in target), step, length))
        if length is None:
            break
        k = k + length
        if count is not None:
            count = minus(count, length)
    return pieces


def _points(pieces: list[Piece]) -> list[Point]:
    """The targets in these pieces, one by one. A piece without end has a step of 0, and counts
    once."""
    points = []
    for first, step, length in pieces:
        if isinstance(length, LevelFunction) or (length or 0) > MOST_MEMBERS:
            raise NotProved("a batch has too many different effects")
        points += [_moved(first, step, count) for count in range(length or 1)]
    return points


def _place_of_run(pieces: list[Piece], level: int | None) -> int:
    """Which piece becomes the run: a moving one without end, or the longest that lowers the level.

    If there is none, it is the last piece if that has no end, and otherwise lies beyond all.
    """
    lengths = {}
    for place, (_, step, length) in enumerate(pieces):
        moves = any(step) if level is None or length is None else step[level] < 0
        if moves and not (isinstance(length, int) and length <= SHORT_PIECE):
            lengths[place] = length if isinstance(length, int) else math.inf
    if lengths:
        return max(reversed(lengths), key=lengths.__getitem__)
    return len(pieces) - 1 if pieces[-1].length is None else len(pieces)


def _geometric_outcomes(
    batch: Batch, k: int, count: Value, rates: IndexFunction, level: int | None
) -> Iterator[Outcome]:
    """For `count` members from k on, or for all: those before the run one by one, then the run."""
    pieces = _pieces(batch, k, count)
    place = _place_of_run(pieces, level)
    rate = rates.base
    ratio = rates.ratio
    before = _points(pieces[:place])
    for point in before:
        yield rate, point, None
        rate = rate * ratio
    if place == len(pieces):
        return
    first, step, length = pieces[place]
    run = Run(ratio, step) if any(step) else None
    if length is not None:
        last = _moved(first, step, length + -1)
        rest = _points(pieces[place + 1 :])
        if any(isinstance(value, LevelFunction) for point in (last, *rest) for value in point):
            raise NotProved("a batch ends at a point that moves with the level")
        run = Run(ratio, step, last, tuple(rest), limited=count is not None)
    missing_share = 0 if count is None else power(ratio, count + -len(before))
    yield divide(rate * (1 - missing_share), 1 - ratio), first, run
