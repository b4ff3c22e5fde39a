"""What every way of solving a problem can say beforehand, and the choice among them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from markovspec._limits import limits, require

Chosen = TypeVar("Chosen", bound="Method")
Found = TypeVar("Found")


class Unsuitable(Exception):
    """The method does not fit the problem, or could not show its accuracy. The text says why."""


class Cost(NamedTuple):
    work: float  # the time, in operations on floats in a compiled loop
    memory: float = 0  # in bytes


class Method(ABC):
    """A way to solve one problem, which its constructor is given. Constructing it costs nothing."""

    @abstractmethod
    def cost(self) -> Cost:
        """What solving would take, from the structure alone. Raises `Unsuitable`."""


def ranked(methods: Iterable[Chosen], what: str, cheap: float = 0) -> Iterator[Chosen]:
    """The methods that accept the problem within the limits, the cheapest first.

    One that takes less work than `cheap` comes at once, before later ones are asked. After the
    last, the reason is raised why no other is left: a `LimitError` about `what`, or `Unsuitable`.
    """
    waiting, refusal = [], Unsuitable("no method is left")
    for number, method in enumerate(methods):
        try:
            cost = method.cost()
        except Unsuitable as reason:
            refusal = reason
            continue
        if cost.work <= min(cheap, limits.work) and cost.memory <= limits.memory:
            yield method
        else:
            waiting.append((cost, number, method))
    beyond = []
    for cost, _, method in sorted(waiting):
        if cost.work <= limits.work and cost.memory <= limits.memory:
            yield method
        else:
            beyond.append(cost)
    for cost in beyond[:1]:
        require("memory", cost.memory, what)
        require("work", cost.work, what)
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
        except Unsuitable as reason:
            failure = reason
