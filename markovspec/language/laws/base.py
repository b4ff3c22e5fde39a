"""The base class of the probability laws of a random time T, such as a service time.

A user writes a law as in `after = "erlang(3, mu)"`. A `Law` holds the arguments as expression
trees, and gives each part of the library what it needs to know of T:

- formulas need the mean, the moments and the Laplace–Stieltjes transform E[exp(-s T)];
- the simulator needs samples;
- the numeric solvers need T as a phase-type time (Neuts), or else the law of the number of Poisson
  events in T. That comes from a formula, from finitely many values of T, or by quadrature;
- in discrete time, where T is a number of slots, they need the hazards P(T = k | T >= k).
"""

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

Value = TypeVar("Value")  # a number, an expression tree or a sympy formula
ToSympy = Callable[[Expr], "sympy.Expr"]

# The laws that users can write, by name. Each subclass with a `signature` adds itself.
LAWS: dict[str, type[Law]] = {}
# Probabilities computed in floats, such as three times 1/3, may miss 1 by this much.
SUM_TOLERANCE = mpq(1, 10**12)
# A point of a quadrature rule is counted as this many levels against the limit on levels.
_LEVELS_PER_POINT = 100


class Argument(NamedTuple):
    """What an argument of a law, or each of its entries, must be."""

    need: str  # in words, for messages
    holds: Callable[[Number], bool]
    rank: int = 0  # 1 for a list, 2 for a matrix


REAL = Argument("a number", lambda value: value == value)  # an undefined value is NaN
POSITIVE = Argument("positive", lambda value: value > 0)
NON_NEGATIVE = Argument("at least 0", lambda value: value >= 0)
COUNT = Argument("a positive integer", lambda value: value > 0 and is_integer(value))


class Phases(NamedTuple, Generic[Value]):
    """A phase-type law: the time until a Markov chain on the phases 0, 1, ... reaches the last.

    The entry probability of that last, absorbing phase is the atom P(T = 0).
    """

    entry: list[Value]  # the probability of starting in each phase
    moves: list[tuple[int, int, Value]]  # from, to, rate


@dataclass(frozen=True)
class Law(ABC):
    """The law of a time T. Formulas allow parameters in the arguments; numbers need constants.

    A subclass with a `name` and a `signature` is one that users can write. For the numeric solvers
    it must be of phase type, or have one of `event_masses`, `atoms`, `density` and `float_atoms`.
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

    # The arguments

    @property
    def names(self) -> frozenset[str]:
        """The parameters and variables in its arguments."""
        entries = (entry for argument in self.arguments for entry in tree.entries(argument))
        return frozenset(name for entry in entries for name in entry.names)

    @property
    def probabilities(self) -> tuple[Expr, ...]:
        """The arguments that are probabilities."""
        return ()

    def mapped(self, change: Callable[[Expr], Expr]) -> Law:
        """The law with `change` applied to each entry of its arguments."""

        def changed(argument: Expr | Table) -> Expr | Table:
            if isinstance(argument, Table):
                return Table(argument.shape, tuple(map(change, argument.entries)))
            return change(argument)

        return replace(self, arguments=tuple(map(changed, self.arguments)))

    def formula(self, text: str) -> Expr:
        """An expression in the names of the signature, with the arguments in their places."""
        pairs = zip(self.signature, self.arguments, strict=True)
        scalars = {label: argument for label, argument in pairs if isinstance(argument, Expr)}
        return parse(text).substitute(scalars)

    def values(self, convert: Callable[[Expr], Value]) -> list[Value]:
        """The arguments, if none is an array, as the numbers or formulas that `convert` gives."""
        return [convert(tree.entries(argument)[0]) for argument in self.arguments]

    def floats(self) -> list[float]:
        """The arguments as floats, if none is an array."""
        return [to_float(value) for value in self.values(evaluate)]

    def check(self) -> None:
        """Raise `ModelError` unless the arguments are valid."""
        for (label, kind), argument in zip(self.signature.items(), self.arguments, strict=True):
            rank = len(argument.shape) if isinstance(argument, Table) else 0
            if rank != kind.rank:
                shape = ("a number", "a list", "a matrix")[kind.rank]
                raise ModelError(f"{self.name} needs {shape} for {label}.")
            for value in map(evaluate, tree.entries(argument)):
                if not kind.holds(value):
                    raise ModelError(
                        f"{self.name} needs {label} to be {kind.need}, but it is {show(value)}."
                    )
        arrays = [argument for argument in self.arguments if isinstance(argument, Table)]
        if len({length for array in arrays for length in array.shape}) > 1:
            labels = " and ".join(self.signature)
            raise ModelError(f"the sizes of {labels} in {self.name} do not agree.")

    def check_for(self, slotted: bool) -> None:
        """As `check`. In discrete time, it must also be a law on 1, 2, ... slots."""
        self.check()
        if not slotted:
            return
        for time in self._possible_values():
            if not COUNT.holds(time):
                raise ModelError(f"a time is a whole number of slots from 1 on, not {show(time)}.")

    def check_sum(self, label: str, defective: bool = False) -> None:
        """The `probabilities`, which are called `label`, sum to 1; or to less if `defective`."""
        total = sum(map(evaluate, self.probabilities))
        if total - 1 > SUM_TOLERANCE or (1 - total > SUM_TOLERANCE and not defective):
            raise ModelError(f"in {self.name}, the sum of {label} is {show(total)} and not 1.")

    # Moments, the transform and samples

    @abstractmethod
    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        """E[T] where it is finite, in the numbers or formulas that `convert` gives."""

    @abstractmethod
    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr | None:
        """The Laplace–Stieltjes transform E[exp(-s T)]; None if it has no formula."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Independent times, as floats."""

    def mean(self) -> Number:
        """E[T] at the current precision. It may be `math.inf`."""
        return self.mean_in(evaluate) if self.has_moment(1) else math.inf

    def moment(self, order: int, convert: ToSympy) -> sympy.Expr:
        """E[T^order] where it is finite, as a formula. By default it comes from the transform."""
        with lazy_import:
            import sympy

        s = sympy.Dummy()
        transform = self.transform(s, convert)
        if transform is None:
            raise NotImplementedError(f"the {self.name} law has no formula for its moments")
        return (-1) ** order * transform.diff(s, order).subs(s, 0)

    @property
    def tail_index(self) -> Expr | None:
        """The order from which the moments are infinite; None if all are finite."""
        return None

    def has_moment(self, order: float) -> bool:
        """Is E[T^order] finite?"""
        return self.tail_index is None or bool(evaluate(self.tail_index) > order)

    def can_be_zero(self) -> bool:
        """Is P(T = 0) above 0?"""
        if self.phase_count:
            return bool(evaluate(self.phase_formulas().entry[-1]) > 0)
        return 0 in self._possible_values()

    # Laws of phase type, and laws of a number of slots

    @property
    def order(self) -> Expr | None:
        """The number of phases, for a law that is of phase type wherever that is an integer."""
        return None

    @property
    def phase_count(self) -> int | None:
        """The number of phases, if the law is of phase type."""
        if self.order is None:
            return None
        order = evaluate(self.order)
        return int(order) if is_integer(order) else None

    def phase_formulas(self) -> Phases[Expr]:
        """The phases, for a constant `order`. Some of the rates may be zero."""
        raise NotImplementedError(f"the {self.name} law is not of phase type")

    def phases(self) -> Phases[Number]:
        """The entry probabilities, scaled to the sum 1, and the moves that have a positive rate."""
        formulas = self.phase_formulas()
        chances = [max(evaluate(chance), mpq(0)) for chance in formulas.entry]
        total = sum(chances)
        moves = [(source, target, evaluate(rate)) for source, target, rate in formulas.moves]
        return Phases(
            [chance / total for chance in chances],
            [(source, target, rate) for source, target, rate in moves if rate > 0],
        )

    def hazards(self) -> list[tuple[Expr, Expr]]:
        """For a law `in_slots`, whose times are constants: the probabilities of ending and of going
        on in the first slot, in the second if it gets there, and so on. The last pair repeats."""
        raise NotImplementedError(f"the {self.name} law does not count slots")

    @property
    def shaping(self) -> frozenset[str]:
        """The names that must have values before `phase_formulas` or `hazards` can be given."""
        return self.order.names if self.order else frozenset()

    def nearly_phases(self, rate: Number, error: Number) -> Phases[Number] | None:
        """A phase-type law that Poisson events of up to this total rate cannot tell from T, but for
        a relative `error`. Its size should grow with the logarithm of the rate at most."""
        return None

    # The number N of Poisson events in T

    def event_masses(self, rate: Number) -> tuple[Iterator[Number], Number] | None:
        """If the law of N has a formula: P(N = 0), P(N = 1), ..., and E[N (N - 1) / 2]."""
        return None

    def atoms(self) -> tuple[list[Number], list[Number]] | None:
        """Times and their probabilities, if T takes finitely many values."""
        return None

    def _possible_values(self) -> list[Number]:
        """The `atoms` whose probability is not zero."""
        times, chances = self.atoms() or ([], [])
        return [time for time, chance in zip(times, chances, strict=True) if chance]

    def pieces(self) -> list[tuple[Number, Number, Number]] | None:
        """If T is a mixture of uniform and fixed times: the probability and the ends of each."""
        atoms = self.atoms()
        if atoms is None:
            return None
        return [(chance, time, time) for time, chance in zip(*atoms, strict=True)]

    def float_atoms(self, rate: float, most: int) -> tuple[Array, Array] | None:
        """For a law that is best handled in floats: times and probabilities that give P(N = m) up
        to m = `most`, and the finite ones of E[N] and E[N^2], but for rounding."""
        return None

    def density(self, u: Number) -> tuple[Number, Number]:
        """T as a function of a real variable u: the time at u, and the density of u up to a factor.

        Both are analytic in u, and the density falls at least exponentially on either side. The
        error of the trapezoidal rule in u then falls exponentially with the number of points.
        """
        raise NotImplementedError(f"the {self.name} law has no density")

    def quadrature(self, step: float, bits: int, moments: int) -> list[tuple[Number, Number]]:
        """Times and weights of the trapezoidal rule with this `step` in the variable of `density`.

        It goes out on each side until the terms of E[T^0] and E[T^moments] are below 2^-bits.
        """
        tiny = gmpy2.exp2(-bits)
        central_time, central_weight = self.density(mpfr(0))
        points = [(central_time, central_weight)]
        for signed_step in (step, -step):
            largest_term = central_time**moments * central_weight
            for count in itertools.count(1):
                require(
                    "levels", _LEVELS_PER_POINT * count, f"The quadrature of the {self.name} law"
                )
                time, weight = self.density(count * mpfr(signed_step))
                points.append((time, weight))
                term = time**moments * weight
                largest_term = max(largest_term, term)
                if weight < tiny * central_weight and term <= tiny * largest_term:
                    break
        return points


def steepened(u: Number) -> tuple[Number, Number]:
    """v = u - exp(-u), and dv/du. Below zero exp(v) falls doubly exponentially in u, so that a
    quadrature in u needs few points on that side."""
    fall = gmpy2.exp(-u)
    return u - fall, 1 + fall
