"""What every way of solving a problem can say beforehand, and the choice among them.

The same Markov chain can be solved by several algorithms, whose costs differ by orders of magnitude
with its structure. So each is a `Method` that estimates its cost from the pattern of the chain, or
says why it does not apply. The cheapest is run. If it finds on the way that it cannot reach the
accuracy, it hands over to the next. Work that would pass a size limit is refused before it begins.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from markovspec.support.limits import limits, require

AnyMethod = TypeVar("AnyMethod", bound="Method")
Outcome = TypeVar("Outcome")


class Unsuitable(Exception):
    """The method does not fit the problem, or could not show its accuracy. The text says why."""


class Underestimated(Unsuitable):
    """The method has stopped, since it costs more than it said. It may be asked again."""


class Cost(NamedTuple):
    work: float  # the time, in operations on floats in a compiled loop, of about a nanosecond
    memory: float = 0  # in bytes
    is_guess: bool = False  # it only serves the choice; the method itself minds the limits

    @property
    def is_allowed(self) -> bool:
        return self.is_guess or (self.work <= limits.work and self.memory <= limits.memory)


class Method(ABC):
    """A way to solve one problem, which its constructor is given. Constructing it costs nothing."""

    @abstractmethod
    def cost(self) -> Cost:
        """What solving would take, from the structure alone. Raises `Unsuitable`."""

    @functools.cached_property
    def known_cost(self) -> Cost:
        """The `cost`, which is worked out once, or again after `forget_cost`."""
        return self.cost()

    def forget_cost(self) -> None:
        del self.known_cost

    @property
    def has_forgotten_cost(self) -> bool:
        return "known_cost" not in vars(self)


def ranked(methods: Iterable[AnyMethod], what: str, cheap: float = 0) -> Iterator[AnyMethod]:
    """The methods that accept the problem within the limits, the cheapest first.

    One that takes less work than `cheap` comes at once, before later ones are asked. One whose cost
    is forgotten while it is tried comes again, in the place of its new cost. After the last, the
    reason is raised why no other is left: a `LimitError` about `what`, or `Unsuitable`.
    """
    waiting = []
    refusal = Unsuitable("no method is left")
    for method in methods:
        try:
            cost = method.known_cost
        except Unsuitable as reason:
            refusal = reason
            continue
        if cost.work <= cheap and cost.is_allowed:
            yield method
            if not method.has_forgotten_cost:
                continue
        waiting.append(method)
    while waiting:
        best = min(waiting, key=lambda each: (not each.known_cost.is_allowed, each.known_cost.work))
        if not best.known_cost.is_allowed:
            require("memory", best.known_cost.memory, what)
            require("work", best.known_cost.work, what)
        yield best
        if not best.has_forgotten_cost:
            waiting = [method for method in waiting if method is not best]
    raise refusal


def first_success(methods: Iterator[AnyMethod], run: Callable[[AnyMethod], Outcome]) -> Outcome:
    """The result of the first of the `ranked` methods that does not hand over to the next."""
    failure = None
    while True:
        try:
            method = next(methods)
        except Unsuitable as refusal:
            raise failure or refusal from None
        try:
            return run(method)
        except Underestimated:
            method.forget_cost()
        except Unsuitable as reason:
            failure = reason
