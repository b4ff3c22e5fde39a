"""The members of a rule's family in one state, in a form that can be sampled.

A short range is listed. A long or unbounded one is cut into stretches, each with a proven upper
bound on its rates. Drawing k evenly from a stretch and keeping it with probability rate / bound
gives every member its exact rate, with no need to know their sum (thinning: Lewis and Shedler).
"""

import heapq
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from markovspec.errors import ModelError, shorten
from markovspec.language.declaration import Range
from markovspec.language.expressions import Expr, Number, evaluate, is_integer, show, to_float
from markovspec.support.limits import require

from .intervals import NO, YES, Bounds, to_wide, truth, wide, wide_lock

Scope = Mapping[str, int]

PROBED = 10**6  # the largest index at which a member is checked before it is drawn
_LISTED = 64  # a range with no more members is listed; of probabilities, 30 times as many
_FAR, _HORIZON = 2**80, 2**100  # the members between these must be negligible, and are dropped
_NEGLIGIBLE = 1e-9
_TIDY, _MOST = 400, 6000  # stretches spent on making the bounds tight, and on making them usable
_TERM_COST = 4000  # one exact operation, in the float operations of limits.work


class Meter:
    """Evaluates expressions, and keeps the time spent on that within `limits.work`."""

    def __init__(self) -> None:
        self.terms = 0

    def charge(self, terms: int) -> None:
        self.terms += terms
        require("work", self.terms * _TERM_COST, "Evaluating the rules along the simulated path")

    def value(self, expr: Expr, scope: Scope) -> Number:
        self.charge(expr.size + 2)
        return evaluate(expr, scope)


@dataclass(frozen=True, slots=True)
class Stretch:
    """`count` members: that with these indices, and those after it in the last index."""

    indices: Scope
    count: int
    least: float  # bounds on the rate of each; they agree if there is one member
    most: float


class Family:
    """A guard and a rate (or weight) over the ranges `each`."""

    def __init__(
        self, each: tuple[Range, ...], when: Expr, rate: Expr, noun: str, meter: Meter
    ) -> None:
        self.each, self.when, self.rate, self.noun, self.meter = each, when, rate, noun, meter
        ends = [end for index in each for end in index.ends]
        self.names = when.names.union(rate.names, *(end.names for end in ends))

    def member(self, scope: Scope) -> Number | None:
        """The rate of one member, or None if its guard is false."""
        guard = self.meter.value(self.when, scope)
        if guard != guard:
            raise self._fault(scope, f'the guard "{shorten(str(self.when))}" is undefined')
        if not guard:
            return None
        rate = self.meter.value(self.rate, scope)
        if not rate >= 0:
            text = f'the {self.noun} "{shorten(str(self.rate))}" is {show(rate)}'
            raise self._fault(scope, text)
        return rate

    def _fault(self, scope: Scope, problem: str) -> ModelError:
        indices = ", ".join(f"{i.name}={scope[i.name]}" for i in self.each if i.name in scope)
        return ModelError(
            f"{f'with {indices}, ' if indices else ''}{problem}.\n"
            "Correct it, or add a guard that excludes this case."
        )

    def stretches(self, state: Scope, indices: Scope | None = None) -> Iterator[Stretch]:
        """All members whose guard may hold, given the first few indices."""
        indices = indices or {}
        scope = {**state, **indices}
        if len(indices) == len(self.each):
            if (rate := self.member(scope)) is not None:
                yield Stretch(indices, 1, to_float(rate), to_float(rate))
            return
        index = self.each[len(indices)]
        low = self._end(index.low, scope)
        high = None if index.high is None else self._end(index.high, scope)
        if high is None or (
            index is self.each[-1]
            and high - low >= _LISTED * (30 if self.noun == "probability" else 1)
        ):
            with wide_lock:
                envelope = _Envelope(self, scope, low, high).refined()
            for first, count, least, most in envelope:
                yield Stretch({**indices, index.name: first}, count, least, most)
            return
        require("phases", high - low + 1, f'The range of "{index.name}"')
        for k in range(low, high + 1):
            yield from self.stretches(state, {**indices, index.name: k})

    def _end(self, expr: Expr, scope: Scope) -> int:
        value = self.meter.value(expr, scope)
        if value != value or not is_integer(value):
            problem = f'the end "{shorten(str(expr))}" of a range is {show(value)}, not an integer'
            raise self._fault(scope, problem)
        return int(value)


class _Envelope:
    """Bounds on the rates along the last index, refined wherever they are loosest."""

    def __init__(self, family: Family, scope: Scope, low: int, high: int | None) -> None:
        self.family, self.scope, self.low = family, scope, low
        self.index = family.each[-1].name
        self.bounds = Bounds(scope, self.index)
        self.endless = high is None
        # Priority, first and last offset from `low`, and the bounds on each rate.
        self.heap: list[tuple[Any, int, int, Any, Any]] = []
        self.add(0, 0)
        self.add(1, _FAR - 1 if high is None else high - low)
        if high is None:
            self.add(_FAR, _HORIZON)

    def far(self, offset: int) -> bool:
        return self.endless and offset >= _FAR

    def rates(self, first: int, last: int) -> tuple[Any, Any] | None:
        """Bounds on the rates between two offsets, or None if the guard is false throughout."""
        family, first, last = self.family, self.low + first, self.low + last
        family.meter.charge(10 * (family.when.size + family.rate.size))
        guard = self.bounds.of(family.when, first, last)
        if guard and truth(guard) == NO:
            return None
        rate = guard and self.bounds.of(family.rate, first, last)
        if not guard or not rate:
            return wide.zero, wide.inf
        if rate[1] < 0 and truth(guard) == YES and abs(first) < PROBED:
            family.member({**self.scope, self.index: first})  # raises, with this witness
        least = max(rate[0], wide.zero) if truth(guard) == YES else wide.zero
        return least, max(rate[1], -rate[0])

    def add(self, first: int, last: int) -> None:
        if first == last and not self.far(first):
            rate = self.family.member({**self.scope, self.index: self.low + first})
            rates = None if rate is None else (to_wide(rate),) * 2
        else:
            rates = self.rates(first, last)
        if rates is not None:
            least, most = rates
            slack = most * 0.01 / _NEGLIGIBLE if self.far(first) else most - least
            heapq.heappush(self.heap, (-slack * (last - first), first, last, least, most))

    def refined(self) -> list[tuple[int, int, float, float]]:
        """For each stretch: its first member, their number, and the bounds on each rate."""
        if self.endless:
            nearer, farther = self.rates(2**60, 2**60), self.rates(_FAR, _FAR)
            if nearer and farther and farther[0] * _FAR * 2 > nearer[1] * 2**60:
                raise self.refusal("is infinite")
        # Weights must be summed, to check them. Rates need only be sampled without much waste.
        aim, splits = 0.01 if self.family.noun == "rate" else 1e-13, 0
        while True:
            least = slack = beyond = wide.zero
            for _, first, last, low, high in self.heap:
                if self.far(first):
                    beyond += high * (last - first + 1)
                else:
                    least += low * (last - first + 1)
                    slack += (high - low) * (last - first + 1)
            if slack <= (aim if splits < _TIDY else 1) * least and beyond <= _NEGLIGIBLE * least:
                break
            if splits > _MOST:
                raise self.refusal("is infinite, or converges too slowly to be bounded")
            for _ in range(4 + splits // 4):
                splits += 1
                if self.heap and self.heap[0][0] < 0:
                    _, first, last, _, _ = heapq.heappop(self.heap)
                    middle = (first + last) // 2 if last < 4 * first else math.isqrt(first * last)
                    self.add(first, middle)
                    self.add(middle + 1, last)
        return sorted(
            (self.low + first, last - first + 1, float(low), float(high))
            for _, first, last, low, high in self.heap
            if not self.far(first)
        )

    def refusal(self, problem: str) -> ModelError:
        family = self.family
        return ModelError(
            f'the sum of the {family.noun} "{shorten(str(family.rate))}" over {self.index} '
            f"{problem}.\nUse a mass function such as geometric({self.index}, p), "
            "or a shorter range."
        )
