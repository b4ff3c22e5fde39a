"""The members of a family of rules in one state, in a form that can be sampled.

A *family* is a rule with indices, such as an arrival of each batch size k = 1, 2, ... A short range
is listed. A long or unbounded one is cut into *blocks* of consecutive members, each with an upper
bound on its rates, which interval arithmetic proves. Drawing k evenly from a block, and keeping it
with the probability rate / bound, gives every member its exact rate, with no need to know their
sum. This is thinning, as by Lewis and Shedler.

The block whose bound is loosest is split again and again, until little is wasted. Of an unbounded
range, the members beyond 2**80 are dropped, if those up to 2**100 are shown to be negligible.
"""

import heapq
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from markovspec.errors import ModelError, shorten
from markovspec.language.expressions import Expr, Number, evaluate, is_integer, show, to_float
from markovspec.language.jumps import Range
from markovspec.support.limits import require

from .intervals import NO, YES, Bounds, Interval, Wide, to_wide, truth, wide, wide_lock

Scope = Mapping[str, int]  # the values of variables and indices, by name

LARGEST_CHECKED = 10**6  # the largest index at which a member is checked before it is drawn
_LISTED = 64  # a range with no more members is listed
_LISTED_PROBABILITIES = 30 * _LISTED  # these must be summed, which is exact only for a list
_DROPPED_FROM = 2**80
_DROPPED_UP_TO = 2**100
_NEGLIGIBLE = 1e-9  # the share of the total rate that the dropped members may have
_WASTE = 0.01  # the share of the draws of a rate that may be thinned out
_SUM_ACCURACY = 1e-13  # to which weights and probabilities are summed, to check them
_SPLITS_FOR_AIM = 400  # after so many, a waste of one half will do
_MOST_SPLITS = 6000
_TERM_COST = 4000  # one exact operation, in the float operations of limits.work
_INTERVAL_COST = 10  # one operation on intervals, in exact operations


class Meter:
    """Evaluates expressions exactly, and keeps the time spent on that within `limits.work`."""

    def __init__(self) -> None:
        self.terms = 0

    def charge(self, terms: int) -> None:
        self.terms += terms
        require("work", self.terms * _TERM_COST, "Evaluating the rules along the simulated path")

    def value(self, expr: Expr, scope: Scope) -> Number:
        """The value, which is NaN where the expression is undefined."""
        self.charge(expr.size + 2)
        return evaluate(expr, scope)


@dataclass(frozen=True, slots=True)
class Block:
    """`count` members: that with these indices, and those after it in the last index."""

    indices: Scope
    count: int
    least: float  # bounds on the rate of each; they agree if there is one member
    most: float


class Family:
    """A guard and a rate over the ranges `each`. `noun` is "rate", "probability" or "weight"."""

    def __init__(
        self, each: tuple[Range, ...], when: Expr, rate: Expr, noun: str, meter: Meter
    ) -> None:
        self.each = each
        self.when = when
        self.rate = rate
        self.noun = noun
        self.meter = meter
        ends = [end for index in each for end in index.ends]
        self.names = when.names.union(rate.names, *(end.names for end in ends))  # that it reads

    def member(self, scope: Scope) -> Number | None:
        """The rate of one member, or None if its guard is false."""
        guard = self.meter.value(self.when, scope)
        if guard != guard:
            raise self._fault(scope, f'the guard "{shorten(str(self.when))}" is undefined')
        if not guard:
            return None
        rate = self.meter.value(self.rate, scope)
        if not rate >= 0:
            raise self._fault(scope, f'the {self.noun} "{shorten(str(self.rate))}" is {show(rate)}')
        return rate

    def _fault(self, scope: Scope, problem: str) -> ModelError:
        indices = [
            f"{index.name}={scope[index.name]}" for index in self.each if index.name in scope
        ]
        if indices:
            problem = f"with {', '.join(indices)}, {problem}"
        return ModelError(f"{problem}.\nCorrect it, or add a guard that excludes this case.")

    def blocks(self, state: Scope, indices: Scope | None = None) -> Iterator[Block]:
        """All members whose guard may hold in a state, given the first few `indices`."""
        indices = indices or {}
        scope = {**state, **indices}
        if len(indices) == len(self.each):
            rate = self.member(scope)
            if rate is not None:
                yield Block(indices, 1, to_float(rate), to_float(rate))
            return
        index = self.each[len(indices)]
        low = self._end(index.low, scope)
        high = None if index.high is None else self._end(index.high, scope)
        listed = _LISTED_PROBABILITIES if self.noun == "probability" else _LISTED
        if high is None or (index is self.each[-1] and high - low >= listed):
            with wide_lock:
                pieces = _Envelope(self, scope, low, high).refined()
            for piece in pieces:
                first = {**indices, index.name: low + piece.first}
                yield Block(first, piece.members, float(piece.least), float(piece.most))
            return
        require("phases", high - low + 1, f'The range of "{index.name}"')
        for k in range(low, high + 1):
            yield from self.blocks(state, {**indices, index.name: k})

    def _end(self, expr: Expr, scope: Scope) -> int:
        value = self.meter.value(expr, scope)
        if value != value or not is_integer(value):
            problem = f'the end "{shorten(str(expr))}" of a range is {show(value)}, not an integer'
            raise self._fault(scope, problem)
        return int(value)


class _Piece(NamedTuple):
    """Members by their offsets from the low end of the range, with bounds on each one's rate."""

    priority: Wide  # minus what splitting it could gain, so that a heap gives the loosest first
    first: int
    last: int
    least: Wide
    most: Wide

    @property
    def members(self) -> int:
        return self.last - self.first + 1


class _Envelope:
    """A step function above the rates along the last index, refined wherever it is loosest."""

    def __init__(self, family: Family, scope: Scope, low: int, high: int | None) -> None:
        self._family = family
        self._scope = scope
        self._low = low
        self._index = family.each[-1].name
        self._bounds = Bounds(scope, self._index)
        self._is_endless = high is None
        self._heap: list[_Piece] = []
        self._add(0, 0)
        self._add(1, _DROPPED_FROM - 1 if high is None else high - low)
        if high is None:
            self._add(_DROPPED_FROM, _DROPPED_UP_TO)

    def _is_dropped(self, offset: int) -> bool:
        return self._is_endless and offset >= _DROPPED_FROM

    def _rates(self, first_offset: int, last_offset: int) -> Interval | None:
        """Bounds on the rates between two offsets, or None if the guard is false throughout."""
        family = self._family
        first = self._low + first_offset
        last = self._low + last_offset
        family.meter.charge(_INTERVAL_COST * (family.when.size + family.rate.size))
        guard = self._bounds.of(family.when, first, last)
        if guard and truth(guard) == NO:
            return None
        rate = guard and self._bounds.of(family.rate, first, last)
        if not guard or not rate:
            return wide.zero, wide.inf
        lowest, highest = rate
        always_holds = truth(guard) == YES
        if highest < 0 and always_holds and abs(first) < LARGEST_CHECKED:
            family.member({**self._scope, self._index: first})  # raises, with this witness
        # A negative rate is bounded by its size, so that it is drawn and reported.
        return max(lowest, wide.zero) if always_holds else wide.zero, max(highest, -lowest)

    def _add(self, first: int, last: int) -> None:
        if first == last and not self._is_dropped(first):
            rate = self._family.member({**self._scope, self._index: self._low + first})
            rates = None if rate is None else (to_wide(rate), to_wide(rate))
        else:
            rates = self._rates(first, last)
        if rates is None:
            return
        least, most = rates
        slack = most * _WASTE / _NEGLIGIBLE if self._is_dropped(first) else most - least
        heapq.heappush(self._heap, _Piece(-slack * (last - first), first, last, least, most))

    def _split_loosest(self) -> None:
        if not self._heap or self._heap[0].priority >= 0:
            return
        _, first, last, _, _ = heapq.heappop(self._heap)
        # A piece over several orders of magnitude is split at its geometric mean.
        middle = (first + last) // 2 if last < 4 * first else math.isqrt(first * last)
        self._add(first, middle)
        self._add(middle + 1, last)

    def _is_tight(self, aim: float) -> bool:
        """Do the bounds on the sum agree to the relative error `aim`, with nothing much dropped?"""
        total = slack = dropped = wide.zero
        for piece in self._heap:
            if self._is_dropped(piece.first):
                dropped += piece.most * piece.members
            else:
                total += piece.least * piece.members
                slack += (piece.most - piece.least) * piece.members
        return slack <= aim * total and dropped <= _NEGLIGIBLE * total

    def _falls_too_slowly(self) -> bool:
        """Is k times the rate at the first member that would be dropped more than half of what it
        is a million times sooner? Then no splitting would show the rest to be negligible."""
        sooner = _DROPPED_FROM >> 20
        before = self._rates(sooner, sooner)
        after = self._rates(_DROPPED_FROM, _DROPPED_FROM)
        return bool(before and after and 2 * after[0] * _DROPPED_FROM > before[1] * sooner)

    def refined(self) -> list[_Piece]:
        """The pieces in their order, once their bounds are tight enough."""
        if self._is_endless and self._falls_too_slowly():
            raise self._refusal()
        aim = _WASTE if self._family.noun == "rate" else _SUM_ACCURACY
        splits = 0
        while not self._is_tight(aim if splits < _SPLITS_FOR_AIM else 1):
            if splits > _MOST_SPLITS:
                raise self._refusal()
            for _ in range(4 + splits // 4):  # ever more between two costly sums
                splits += 1
                self._split_loosest()
        kept = (piece for piece in self._heap if not self._is_dropped(piece.first))
        return sorted(kept, key=lambda piece: piece.first)

    def _refusal(self) -> ModelError:
        family = self._family
        return ModelError(
            f'the sum of the {family.noun} "{shorten(str(family.rate))}" over {self._index} is '
            "infinite, or converges too slowly to be bounded.\n"
            f"Use a mass function such as geometric({self._index}, p), or a shorter range."
        )
