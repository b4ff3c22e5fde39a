"""Bounds on the work of computer algebra, whose general routines have none of their own.

Two things keep a derivation from running without end. Both are counts, so the outcome does not
depend on the machine or its load.

1. Before sympy is asked to multiply out, factor or cancel an expression, the number of terms that
   this can give is bounded from the expression's tree. Above `limits.symbolic_terms` the step is
   refused. `expand`, `factor` and `cancel` here are sympy's, behind that test. Routines whose work
   no such count predicts, such as limits and sums, are only given `short` expressions.
2. Each step is charged to the budget of the task that `bounded` runs. That stops a derivation of
   very many small steps.

Either way the caller gets a `LimitError` that names the limit.
"""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import sympy

from markovspec.errors import LimitError
from markovspec.support.limits import limits

Result = TypeVar("Result")

# A step is about ten microseconds: one operation on small rational functions. With the default
# limit, a task of effort 1 may so take a few seconds.
STEPS_PER_ALLOWED_TERM = 150
STEPS_PER_TERM = 10  # sympy takes about this long to build one term of a sum
# sympy's factoring and greatest common divisors slow down steeply with the degree.
MOST_DEGREE_TO_FACTOR = 60
# The longest input, in operations, to a routine whose work cannot be predicted, as a share of
# `limits.symbolic_terms`; and what such a call is charged.
SHORT_SHARE = 1 / 30
STEPS_PER_UNPREDICTABLE_CALL = 2000
_BEYOND_ALL_LIMITS = 10**18  # counts stop here, so that they stay small integers


@dataclass
class _Budget:
    steps_left: float


_current_budget: ContextVar[_Budget | None] = ContextVar("budget", default=None)
_lock = threading.RLock()


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """One thread at a time: sympy evaluates numbers by changing mpmath's global precision."""
    with _lock:
        yield


@exclusive()
def bounded(task: Callable[[], Result], effort: float = 1.0) -> Result:
    """The result of `task`; or `LimitError` once it has spent too many steps.

    The budget is in proportion to `effort`. A task within a task has a budget of its own, and its
    steps count for the outer one too.
    """
    spend(0)  # an outer task may have nothing left
    allowed = effort * STEPS_PER_ALLOWED_TERM * limits.symbolic_terms
    budget = _Budget(allowed)
    outer = _current_budget.get()
    token = _current_budget.set(budget)
    try:
        return task()
    finally:
        _current_budget.reset(token)
        if outer is not None:
            outer.steps_left -= allowed - budget.steps_left


def spend(steps: float) -> None:
    """Charge work that is about to be done to the running task, if there is one."""
    budget = _current_budget.get()
    if budget is None:
        return
    budget.steps_left -= steps
    if budget.steps_left < 0:
        raise _too_much("The algebra takes more steps")


def _too_much(subject: str) -> LimitError:
    return LimitError(
        f"{subject} than the limit symbolic_terms = {limits.symbolic_terms} allows.\n"
        "Give values to some parameters, or raise markovspec.limits.symbolic_terms."
    )


class _Size(NamedTuple):
    """Upper bounds for a polynomial: on its number of terms, and on its total degree."""

    terms: int
    degree: int
    variables: frozenset[sympy.Basic] = frozenset()

    def plus(self, other: _Size) -> _Size:
        degree = max(self.degree, other.degree)
        return _capped(self.terms + other.terms, degree, self.variables | other.variables)

    def times(self, other: _Size) -> _Size:
        degree = self.degree + other.degree
        return _capped(self.terms * other.terms, degree, self.variables | other.variables)

    def power(self, exponent: int) -> _Size:
        terms = _multisets(self.terms, exponent)
        return _capped(terms, self.degree * exponent, self.variables)


_CONSTANT = _Size(terms=1, degree=0)


def _multisets(kinds: int, size: int) -> int:
    """The number of ways to choose `size` things of so many kinds, if that is not huge."""
    smaller = min(size, kinds - 1)
    if smaller > math.log2(_BEYOND_ALL_LIMITS):  # there are at least 2**smaller ways
        return _BEYOND_ALL_LIMITS
    return min(math.comb(kinds + size - 1, smaller), _BEYOND_ALL_LIMITS)


def _capped(terms: int, degree: int, variables: frozenset[sympy.Basic]) -> _Size:
    """A polynomial has no more terms than there are monomials up to its degree."""
    return _Size(min(terms, _multisets(len(variables) + 1, degree)), degree, variables)


class _Expansion(NamedTuple):
    """The size of an expression when it is multiplied out."""

    outer: _Size  # with each reciprocal, and each function, taken as one more variable
    inner_terms: int  # in all the denominators and arguments of functions


@functools.lru_cache(maxsize=4096)
def _expansion(expr: sympy.Basic) -> _Expansion:
    if expr.is_Number:
        return _Expansion(_CONSTANT, 0)
    parts = [_expansion(argument) for argument in expr.args]
    inner_terms = sum(part.inner_terms for part in parts)
    sizes = [part.outer for part in parts]
    if expr.is_Add:
        return _Expansion(functools.reduce(_Size.plus, sizes), inner_terms)
    if expr.is_Mul:
        return _Expansion(functools.reduce(_Size.times, sizes), inner_terms)
    if expr.is_Pow and expr.exp.is_Rational:
        whole_power = sizes[0].power(abs(int(expr.exp)))
        if expr.exp >= 1:
            return _Expansion(whole_power, inner_terms)
        sizes.append(whole_power)
    inner_terms += sum(size.terms for size in sizes)
    return _Expansion(_Size(1, 1, frozenset([expr])), inner_terms)


def _charge_expansion(expr: sympy.Basic) -> _Size:
    """Raise if `expr` may have too many terms. Otherwise pay for them, and return its size."""
    expansion = _expansion(expr)
    terms = expansion.outer.terms + expansion.inner_terms
    if terms > limits.symbolic_terms:
        raise _too_much("Multiplied out, a formula may have more terms")
    spend(STEPS_PER_TERM * terms)
    return expansion.outer


def expandable(expr: sympy.Expr) -> sympy.Expr:
    """`expr` itself, for a routine that multiplies it out, such as `sympy.Poly`."""
    _charge_expansion(sympy.S(expr))
    return expr


def factorable(expr: sympy.Expr) -> sympy.Expr:
    """`expr` itself, for a routine that factors its numerator and its denominator."""
    for part in sympy.S(expr).as_numer_denom():
        for base in (factor.as_base_exp()[0] for factor in sympy.Mul.make_args(part)):
            if _charge_expansion(base).degree > MOST_DEGREE_TO_FACTOR:
                raise _too_much("A formula to be factored has a higher degree")
    return expr


def short(expr: sympy.Expr) -> sympy.Expr:
    """`expr` itself, for a routine whose work cannot be predicted, such as `sympy.limit`."""
    if sympy.count_ops(expr) > SHORT_SHARE * limits.symbolic_terms:
        raise _too_much("A formula to be simplified is longer")
    spend(STEPS_PER_UNPREDICTABLE_CALL)
    return expandable(expr)


def expand(expr: sympy.Expr) -> sympy.Expr:
    """`sympy.expand`, within the limits."""
    return sympy.expand(expandable(expr))


def factor(expr: sympy.Expr) -> sympy.Expr:
    """`sympy.factor`, within the limits."""
    return sympy.factor(factorable(expr))


def cancel(expr: sympy.Expr) -> sympy.Expr:
    """`sympy.cancel`, within the limits."""
    for part in sympy.S(expr).as_numer_denom():
        if _charge_expansion(part).degree > MOST_DEGREE_TO_FACTOR:
            raise _too_much("A fraction to be cancelled has a higher degree")
    return sympy.cancel(expr)
