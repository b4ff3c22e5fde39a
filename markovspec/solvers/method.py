"""What every way of solving a problem can say beforehand, and the choice among them."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from markovspec.support.limits import limits, require

Chosen = TypeVar("Chosen", bound="Method")
Found = TypeVar("Found")


class Unsuitable(Exception):
    """The method does not fit the problem, or could not show its accuracy. The text says why."""


class Underestimated(Unsuitable):
    """The method has stopped, since it costs more than it said. It may be asked again."""


class Cost(NamedTuple):
    work: float  # the time, in operations on floats in a compiled loop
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
        return self.cost()


def ranked(methods: Iterable[Chosen], what: str, cheap: float = 0) -> Iterator[Chosen]:
    """The methods that accept the problem within the limits, the cheapest first.

    One that takes less work than `cheap` comes at once, before later ones are asked. After the
    last, the reason is raised why no other is left: a `LimitError` about `what`, or `Unsuitable`.
    """
    waiting, refusal = [], Unsuitable("no method is left")
    for method in methods:
        try:
            cost = method.known_cost
        except Unsuitable as reason:
            refusal = reason
            continue
        if is_cheap := cost.work <= cheap and cost.is_allowed:
            yield method
        waiting += [method] * (not is_cheap or "known_cost" not in vars(method))
    while waiting:
        method = min(waiting, key=lambda m: (not m.known_cost.is_allowed, m.known_cost.work))
        if not method.known_cost.is_allowed:
            require("memory", method.known_cost.memory, what)
            require("work", method.known_cost.work, what)
        yield method
        waiting = [m for m in waiting if m is not method or "known_cost" not in vars(m)]
    raise refusal


def first_success(methods: Iterator[Chosen], run: Callable[[Chosen], Found]) -> Found:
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
            del method.known_cost
        except Unsuitable as reason:
            failure = reason
