"""What the law of a random time must be able to say about itself."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, TypeVar

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from markovspec.errors import ModelError
from markovspec.language.expressions import (
    Expr,
    Number,
    Table,
    evaluate,
    is_integer,
    parse,
    show,
    to_float,
    tree,
)
from markovspec.support.limits import require
from markovspec_backends import Array, lazy_import

if TYPE_CHECKING:
    import sympy

Value = TypeVar("Value")
ToSympy = Callable[[Expr], "sympy.Expr"]
LAWS: dict[str, type[Law]] = {}
# Probabilities computed in floats, such as three times 1/3, may miss 1 by this much.
SUM_TOLERANCE = mpq(1, 10**12)


class Argument(NamedTuple):
    """What an argument of a law, or each of its entries, must be."""

    need: str
    holds: Callable[[Number], bool]
    rank: int = 0  # 1 for a list, 2 for a matrix


REAL = Argument("a number", lambda x: x == x)
POSITIVE = Argument("positive", lambda x: x > 0)
NON_NEGATIVE = Argument("at least 0", lambda x: x >= 0)
COUNT = Argument("a positive integer", lambda x: x > 0 and is_integer(x))


class Phases(NamedTuple, Generic[Value]):
    """A phase-type law. The last phase is the end; its entry probability is the atom at zero."""

    entry: list[Value]
    moves: list[tuple[int, int, Value]]  # from, to, rate


@dataclass(frozen=True)
class Law(ABC):
    """The law of a time T. Formulas allow parameters in the arguments; numbers need constants.

    A subclass with a `name` is one that users can write. For the numeric solvers it must be of
    phase type, have `atoms`, or have a `density`.
    """

    arguments: tuple[Expr | Table, ...]
    name: ClassVar[str]
    signature: ClassVar[dict[str, Argument]]
    accuracy: ClassVar[float] = 0  # the least relative error of its numbers, at any precision
    in_slots: ClassVar[bool] = False  # can it be the law of a number of slots?
    in_continuous_time: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if "signature" in vars(cls):
            LAWS[cls.name] = cls

    @abstractmethod
    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        """E[T] where it is finite, in the numbers or formulas that `convert` gives."""

    @abstractmethod
    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr | None:
        """The Laplace–Stieltjes transform E[exp(-s T)]; None if it has no formula."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Independent times, as floats."""

    def moment(self, order: int, convert: ToSympy) -> sympy.Expr:
        """E[T^order] where it is finite, as a formula. By default it comes from the transform."""
        with lazy_import:
            import sympy

        transform = self.transform(s := sympy.Dummy(), convert)
        if transform is None:
            raise NotImplementedError(f"the {self.name} law has no formula for its moments")
        return (-1) ** order * transform.diff(s, order).subs(s, 0)

    def density(self, u: Number) -> tuple[Number, Number]:
        """A time for each real u, and a weight in proportion to the density of u.

        Both are analytic in u, and the weight falls at least exponentially on either side.
        """
        raise NotImplementedError(f"the {self.name} law has no density")

    def atoms(self) -> tuple[list[Number], list[Number]] | None:
        """Times and their probabilities, if T takes finitely many values."""
        return None

    def event_masses(self, rate: Number) -> tuple[Iterator[Number], Number] | None:
        """If the number N of Poisson events in T has a formula: its masses, and E[N (N-1) / 2]."""
        return None

    def pieces(self) -> list[tuple[Number, Number, Number]] | None:
        """If T is a mixture of uniform and fixed times: the probability and the ends of each."""
        atoms = self.atoms()
        return atoms and [(chance, time, time) for time, chance in zip(*atoms, strict=True)]

    def nearly_phases(self, rate: Number, error: Number) -> Phases[Number] | None:
        """A phase-type law that events of up to this total rate cannot tell from T, but for a
        relative `error`. Its size should grow with the logarithm of the rate at most."""
        return None

    @property
    def order(self) -> Expr | None:
        """The number of phases, for a law that is of phase type wherever that is an integer."""
        return None

    def phase_formulas(self) -> Phases[Expr]:
        """The phases, for a constant `order`. Some of the rates may be zero."""
        raise NotImplementedError(f"the {self.name} law is not of phase type")

    def hazards(self) -> list[tuple[Expr, Expr]]:
        """For a law `in_slots`, whose times are constants: the probabilities of ending and of going
        on in the first slot, in the second if it gets there, and so on. The last pair repeats."""
        raise NotImplementedError(f"the {self.name} law does not count slots")

    @property
    def shaping(self) -> frozenset[str]:
        """The names that must have values before `phase_formulas` or `hazards` can be given."""
        return self.order.names if self.order else frozenset()

    @property
    def names(self) -> frozenset[str]:
        """The parameters and variables in its arguments."""
        return frozenset(x for arg in self.arguments for e in tree.entries(arg) for x in e.names)

    def mapped(self, change: Callable[[Expr], Expr]) -> Law:
        """The law with `change` applied to each entry of its arguments."""
        arguments = (
            Table(x.shape, tuple(map(change, x.entries))) if isinstance(x, Table) else change(x)
            for x in self.arguments
        )
        return replace(self, arguments=tuple(arguments))

    @property
    def tail_index(self) -> Expr | None:
        """The order from which the moments are infinite; None if all are finite."""
        return None

    @property
    def probabilities(self) -> tuple[Expr, ...]:
        """The arguments that are probabilities."""
        return ()

    def check(self) -> None:
        """Raise `ModelError` unless the arguments are valid."""
        for (label, kind), argument in zip(self.signature.items(), self.arguments, strict=True):
            if (len(argument.shape) if isinstance(argument, Table) else 0) != kind.rank:
                shape = ("a number", "a list", "a matrix")[kind.rank]
                raise ModelError(f"{self.name} needs {shape} for {label}.")
            for value in map(evaluate, tree.entries(argument)):
                if not kind.holds(value):
                    raise ModelError(
                        f"{self.name} needs {label} to be {kind.need}, but it is {show(value)}."
                    )
        if len({n for arg in self.arguments if isinstance(arg, Table) for n in arg.shape}) > 1:
            labels = " and ".join(self.signature)
            raise ModelError(f"the sizes of {labels} in {self.name} do not agree.")

    def check_for(self, slotted: bool) -> None:
        """As `check`. In discrete time, it must also be a law on 1, 2, ... slots."""
        self.check()
        for time, chance in zip(*(slotted and self.atoms()) or (), strict=True):
            if chance and not COUNT.holds(time):
                raise ModelError(f"a time is a whole number of slots from 1 on, not {show(time)}.")

    def check_sum(self, label: str, defective: bool = False) -> None:
        """The `probabilities`, which are called `label`, sum to 1; or to less if `defective`."""
        total = sum(map(evaluate, self.probabilities))
        if total - 1 > SUM_TOLERANCE or (1 - total > SUM_TOLERANCE and not defective):
            raise ModelError(f"in {self.name}, the sum of {label} is {show(total)} and not 1.")

    def formula(self, text: str) -> Expr:
        """An expression in the names of the signature, with the arguments in their places."""
        pairs = zip(self.signature, self.arguments, strict=True)
        return parse(text).substitute({k: v for k, v in pairs if isinstance(v, Expr)})

    def values(self, convert: Callable[[Expr], Value]) -> list[Value]:
        """The arguments, if none is an array."""
        return [convert(tree.entries(argument)[0]) for argument in self.arguments]

    def floats(self) -> list[float]:
        return [to_float(value) for value in self.values(evaluate)]

    def has_moment(self, order: float) -> bool:
        return self.tail_index is None or bool(evaluate(self.tail_index) > order)

    def mean(self) -> Number:
        """E[T] at the current precision. It may be `math.inf`."""
        return self.mean_in(evaluate) if self.has_moment(1) else math.inf

    @property
    def phase_count(self) -> int | None:
        """The number of phases, if the law is of phase type."""
        order = None if self.order is None else evaluate(self.order)
        return int(order) if order is not None and is_integer(order) else None

    def phases(self) -> Phases[Number]:
        """The entry probabilities, and the moves that have a positive rate."""
        entry, moves = self.phase_formulas()
        chances = [max(evaluate(chance), mpq(0)) for chance in entry]
        total, rates = sum(chances), ((i, j, evaluate(rate)) for i, j, rate in moves)
        return Phases([x / total for x in chances], [move for move in rates if move[2] > 0])

    def can_be_zero(self) -> bool:
        if self.phase_count:
            return bool(evaluate(self.phase_formulas().entry[-1]) > 0)
        return any(chance and not time for time, chance in zip(*self.atoms() or (), strict=True))

    def quadrature(self, step: float, bits: int, moments: int) -> list[tuple[Number, Number]]:
        """Times and weights of the trapezoidal rule, as far out as the first `moments` matter."""
        tiny, pairs = gmpy2.exp2(-bits), [self.density(mpfr(0))]
        for direction in (step, -step):
            largest = pairs[0][0] ** moments * pairs[0][1]
            for i in itertools.count(1):
                require("levels", 100 * i, f"The quadrature of the {self.name} law")
                time, weight = self.density(i * mpfr(direction))
                pairs.append((time, weight))
                largest = max(largest, term := time**moments * weight)
                if weight < tiny * pairs[0][1] and term <= tiny * largest:
                    break
        return pairs


def steepened(v: Number) -> tuple[Number, Number]:
    """u = v - exp(-v) and its slope, which makes exp(u) fall doubly exponentially below zero."""
    fall = gmpy2.exp(-v)
    return v - fall, 1 + fall
