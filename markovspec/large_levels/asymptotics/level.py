"""The expansion of an expression of the model language as one variable, the level, grows.

The tree is expanded from its leaves up. A test on the level, and so a `min`, `max`, `abs` or `if`,
is decided by the sign of a leading term, however far out that term takes over. If leading terms
cancel, the work is repeated with longer series.

    >>> from markovspec.language.expressions import parse
    >>> expand(parse("sqrt(n**2 + 6 * n) - n"), "n").limit()
    mpq(3,1)
    >>> expand(parse("1 + 5 * (n > 10**18)"), "n").limit()
    mpq(6,1)
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from markovspec.errors import shorten
from markovspec.language.expressions import Expr, tree
from markovspec.large_levels.unknown import Periodic, TooFewTerms, Undefined, Unknown

from . import functions
from .constants import NUMBERS, Constants
from .expansion import Expansion
from .functions import Residue
from .scales import Term, power_of_level
from .series import HALF, SeriesRing

Answer = TypeVar("Answer")
State = Mapping[str, Any]  # the values of the variables other than the level

FIRST_LENGTH = 4  # terms of a series: enough for a drift and its correction
MOST_TERMS = 32  # what still cancels at this length is very likely zero, but is not known to be
EXACT_LENGTH = 200  # an exact sum is cut only beyond this, where products get slow
STEP_FUNCTIONS = frozenset({"floor", "ceil", "floordiv", "mod"})


class LargeLevel:
    """Expressions at all large values of `name` that are `residue` modulo `period`.

    Each method raises `Unknown` where it cannot derive its answer, and `Periodic` if the answer
    differs within that residue class.
    """

    def __init__(
        self,
        name: str,
        state: State | None = None,
        constants: Constants = NUMBERS,
        residue: int = 0,
        period: int = 1,
        terms: int = FIRST_LENGTH,
    ) -> None:
        self.name = name
        self.state = state or {}
        self.constants = constants
        self.residue = Residue(residue % period, period)
        self._ring = self._ring_of(terms)
        self._expanded: dict[Expr, Expansion] = {}

    def expand(self, expr: Expr) -> Expansion:
        """The expansion, with enough terms that its leading one is known."""

        def with_leading_term() -> Expansion:
            expansion = self._expand(expr)
            expansion.leading()
            return expansion

        return self._lengthening(with_leading_term, expr)

    def sign(self, expr: Expr) -> int:
        return self._lengthening(lambda: self._expand(expr).sign(), expr)

    def holds(self, test: Expr) -> bool:
        return self.sign(test) != 0

    def final_form(self, expr: Expr) -> Expr:
        """An equal expression without tests, `min`, `max` or `abs` on the level.

        A floor or a remainder goes too, if it is a polynomial with rational coefficients.
        """
        op, args = expr.op, expr.args
        if self.name not in expr.names or not args:
            return expr
        if op in tree.CONDITIONS:
            return tree.TRUE if self.holds(expr) else tree.FALSE
        if op == "if":
            return self.final_form(args[1] if self.holds(args[0]) else args[2])
        if op in ("min", "max", "abs"):
            return self.final_form(self._lengthening(lambda: self._extreme(expr), expr))
        if op in STEP_FUNCTIONS and (polynomial := self._as_polynomial(expr)) is not None:
            return polynomial
        return expr.with_args([self.final_form(arg) for arg in args])

    def _as_polynomial(self, expr: Expr) -> Expr | None:
        coefficients = self._lengthening(lambda: self._expand(expr).polynomial(), expr)
        if coefficients is None:
            return None
        monomials = []
        for degree, coefficient in enumerate(map(self.constants.rational, coefficients)):
            if coefficient is None:
                return None
            if coefficient:
                monomials.append(
                    tree.times(tree.num(coefficient), *[tree.name(self.name)] * degree)
                )
        return tree.join("add", monomials)

    def _ring_of(self, length: int) -> SeriesRing:
        return SeriesRing(self.constants, length, EXACT_LENGTH)

    def _lengthening(self, derive: Callable[[], Answer], expr: Expr) -> Answer:
        """The answer of `derive`, which is repeated with longer series while terms cancel."""
        while True:
            try:
                return derive()
            except TooFewTerms:
                if self._ring.length >= MOST_TERMS:
                    raise Unknown(
                        f'"{shorten(str(expr))}" has a part whose sign or size at large '
                        f"{self.name} does not follow from its expansion"
                    ) from None
                self._ring = self._ring_of(2 * self._ring.length)
                self._expanded = {}

    def _expand(self, expr: Expr) -> Expansion:
        if expr not in self._expanded:
            self._expanded[expr] = self._expand_node(expr)
        return self._expanded[expr]

    def _truth(self, holds: bool) -> Expansion:
        return Expansion(self._ring.constant(self.constants.one if holds else self.constants.zero))

    def _expand_node(self, expr: Expr) -> Expansion:
        op, args = expr.op, expr.args
        if self.name not in expr.names:
            return Expansion(self._ring.constant(self.constants.value(expr, self.state)))
        if op == "name":
            level = Term(self.constants.one, power_of_level(1, self.constants))
            return Expansion(self._ring.series([level]))
        if op in tree.CONDITIONS:
            return self._truth(self._decide(expr))
        if op == "if":
            return self._expand(args[1] if self._expand(args[0]).sign() else args[2])
        if op in ("min", "max", "abs"):
            return self._expand(self._extreme(expr))
        if op in tree.MASSES:
            is_possible = self._decide(tree.mass_support(expr))
            if is_possible and functions.is_integer(self._expand(args[0]), self.residue):
                return self._expand(tree.mass_formula(expr))
            return self._truth(False)
        if op == "table":
            return self._table_entry(expr)
        return self._apply(op, [self._expand(arg) for arg in args])

    def _decide(self, test: Expr) -> bool:
        if test.op in tree.COMPARISONS:
            return bool(getattr(operator, test.op)(self._compare(*test.args), 0))
        truths = (self._expand(arg).sign() != 0 for arg in test.args)
        if test.op == "not":
            return not next(truths)
        return all(truths) if test.op == "and" else any(truths)

    def _compare(self, left: Expr, right: Expr) -> int:
        """The sign of left - right."""
        return 0 if left == right else (self._expand(left) - self._expand(right)).sign()

    def _extreme(self, expr: Expr) -> Expr:
        """The argument that a `min` or a `max` ends up choosing. abs(x) is max(x, -x)."""
        candidates = [expr.args[0], tree.negate(expr.args[0])] if expr.op == "abs" else expr.args
        better = -1 if expr.op == "min" else 1
        chosen = candidates[0]
        for candidate in candidates[1:]:
            if self._compare(candidate, chosen) == better:
                chosen = candidate
        return chosen

    def _table_entry(self, expr: Expr) -> Expansion:
        """The entry of an array at indices that end as constants."""
        indices = []
        for arg in expr.args:
            constant = self._expand(arg).constant()
            index = None if constant is None else self.constants.rational(constant)
            if index is None:
                raise Undefined(f'the index "{arg}" does not settle on one entry of its array')
            indices.append(index)
        return self._expand(expr.value.at(indices))

    def _apply(self, op: str, arguments: list[Expansion]) -> Expansion:
        """An arithmetic operator or a function, applied to expansions."""
        first, last = arguments[0], arguments[-1]
        match op:
            case "add" | "mul":
                return functools.reduce(getattr(operator, op), arguments)
            case "neg":
                return -first
            case "div":
                return first / last
            case "floor":
                return functions.floor(first, self.residue)
            case "ceil":
                return -functions.floor(-first, self.residue)
            case "floordiv":
                return functions.floor(first / last, self.residue)
            case "mod":
                return first - last * functions.floor(first / last, self.residue)
            case "pow":
                return functions.power(first, last, self.residue)
            case "sqrt":
                return functions.power(first, first.like(HALF), self.residue)
            case "choose":
                return functions.choose(first, last, self.residue)
            case "exp":
                return functions.exp(first)
            case "log":
                return functions.log(first)
            case "factorial":
                return functions.factorial(first)
        raise Unknown(f'"{op}" has no expansion at large levels')


def expand(
    expr: Expr,
    name: str,
    state: State | None = None,
    constants: Constants = NUMBERS,
    residue: int = 0,
    period: int = 1,
    terms: int = FIRST_LENGTH,
) -> Expansion:
    """The expansion of `expr` for large values of `name` that are `residue` modulo `period`."""
    return LargeLevel(name, state, constants, residue, period, terms).expand(expr)


def expansions(
    expr: Expr, name: str, state: State | None = None, constants: Constants = NUMBERS
) -> list[Expansion]:
    """The expansions for the residues 0, 1, ... modulo a period that `expr` has in the end."""
    return for_each_residue(
        lambda residue: expand(expr, name, state, constants, residue.remainder, residue.period)
    )


def for_each_residue(derive: Callable[[Residue], Answer]) -> list[Answer]:
    """The answers for all residue classes, of a period that grows until `derive` accepts it."""
    period = 1
    while True:
        try:
            return [derive(Residue(remainder, period)) for remainder in range(period)]
        except Periodic as periodic:
            period = periodic.period
