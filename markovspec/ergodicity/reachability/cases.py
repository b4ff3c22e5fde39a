"""The moves out of infinitely many states at once, by distinguishing cases.

Some variables of the state are *listed*: they have numbers, and together form its *mode*, such as
"the server is on vacation". The others are *counted*: they stay unknown integers, as do the
parameters that count states. A `Case` is a set of values of all these unknowns, given by linear
inequalities such as 0 <= j <= c - 1.

A rule is read in a case. When a test can go either way there, the case is split in two, and the
rule is read again in each half. A test that is not linear, such as n % 2 == 0, is not understood:
both outcomes are taken to be possible. So the cases cover all that can happen, and maybe more.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from markovspec.compiler.states.moves import IndexValues, Member, MoveLister
from markovspec.core.model import CoreRule
from markovspec.language.expressions import Expr, evaluate, is_rational, tree
from markovspec.language.jumps import Range
from markovspec.support.limits import require
from markovspec.symbolic.algebra.assumptions import Assumptions
from markovspec.symbolic.algebra.fourier_motzkin import Linear, implies
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.signs import as_linear
from markovspec.symbolic.algebra.translate import to_sympy

Mode = tuple[int, ...]  # the values of the listed variables
Scope = Mapping[str, Expr]
Result = TypeVar("Result")

CASES_PER_STATE = 40  # the cases that may be read, for each state that symbolic work may list
MOST_MEMBERS = 12  # a family with more has an unknown for its index


@dataclass(frozen=True)
class Case:
    """The values at which all `inequalities` are >= 0, and some other tests have given outcomes."""

    inequalities: frozenset[Linear]
    outcomes: frozenset[tuple[Expr, bool]] = frozenset()


class Step(NamedTuple):
    """Where a move leads: the new mode, and the new value of each counted variable in terms of the
    old ones. A value that is not linear is left out."""

    mode: Mode
    counts: Mapping[str, Linear]


class _Split(Exception):
    """A test can go either way. The arguments are the two halves of the case."""


class CaseReader(MoveLister[Expr, Step | None]):
    """Reads rules in cases. The value of an expression is one without branches, in the unknowns.

    A move is None if it would take a listed variable out of its range, which no valid model does.
    """

    def __init__(self, setting: Setting, assumed: Assumptions, counted: Collection[int]) -> None:
        self.setting = setting
        self.assumed = assumed
        instance = setting.space.instance
        self.counted = [name for place, name in enumerate(instance.names) if place in counted]
        self.listed = [name for name in instance.names if name not in self.counted]
        self.parameters = frozenset(symbol.name for symbol in setting.integers)
        self._real = setting.free - self.parameters
        self._lowest = dict(zip(instance.names, instance.low, strict=True))
        self._highest = dict(zip(instance.names, instance.high, strict=True))
        self.linear = functools.cache(self._linear)
        self._case = Case(frozenset())
        self._cases_read = 0
        self._all_members = True

    # The cases

    def ranges(self) -> frozenset[Linear]:
        """The inequalities which say that the counted variables lie in their ranges."""
        gaps = []
        for variable in self.setting.model.variables:
            if variable.name in self.counted:
                gaps.append(tree.minus(tree.name(variable.name), variable.low))
                if variable.high is not None:
                    gaps.append(tree.minus(variable.high, tree.name(variable.name)))
        forms = (self.linear(self.setting.bound(gap)) for gap in gaps)
        return frozenset(form for form in forms if form is not None)

    def known_of_parameters(self) -> frozenset[Linear]:
        """The linear inequalities that hold for the parameters which count states."""
        assumed = self.assumed
        # A weak bound is listed as strict unless the whole derivation is repeated at equality.
        whole = filter(assumed.is_whole, assumed.gaps)
        strict = (gap - 1 for gap in whole if assumed.value_at_point(gap) > 0)
        forms = filter(None, map(as_linear, (*assumed.nonnegative, *strict)))
        return frozenset(form for form in forms if form.terms and form.names <= self.parameters)

    def split(self, case: Case, task: Callable[[], Result]) -> Iterator[tuple[Case, Result]]:
        """Parts of `case` that together cover it, each with the one result of `task` in it."""
        pending = [case]
        while pending:
            self._cases_read += 1
            require("symbolic_states", self._cases_read / CASES_PER_STATE, "The number of cases")
            self._case = part = pending.pop()
            try:
                result = task()
            except _Split as split:
                pending += split.args
            else:
                yield part, result

    def steps(
        self, rule: CoreRule, mode: Mode, case: Case, all_members: bool = True
    ) -> Iterator[tuple[Case, list[Step]]]:
        """The parts of `case`, each with the steps that the rule takes from every state in it.

        A long family has an unknown for its index. Without `all_members`, only its first two
        members are read instead, so that the parts are sets of states alone.
        """
        state = dict(zip(self.listed, map(tree.num, mode), strict=True))

        def read() -> list[Step]:
            self._all_members = all_members
            return [step for step in self.moves([rule], state) if step is not None]

        return self.split(case, read)

    def step_to(self, values: Scope) -> Step | None:
        """The step to a state, given by values from `evaluate`. Call it in a task of `split`."""
        mode = [self._number_for(name, values[name]) for name in self.listed]
        if None in mode:
            return None
        forms = {name: self.linear(values.get(name, tree.name(name))) for name in self.counted}
        counts = {name: form for name, form in forms.items() if form is not None}
        return Step(tuple(value for value in mode if value is not None), counts)

    def _number_for(self, name: str, value: Expr) -> int | None:
        """The value of a listed variable; if that depends on unknowns, each is a case."""
        lowest, highest = self._lowest[name], self._highest[name]
        form = self.linear(value)
        if form is not None and not form.terms:
            is_inside = lowest <= form.constant and (highest is None or form.constant <= highest)
            return int(form.constant) if is_inside else None
        number = lowest
        while number != highest and not self.holds(Expr("le", value, tree.num(number)), {}):
            number += 1
        return number

    def _at_least_zero(self, form: Linear) -> bool:
        if not form.terms:
            return bool(form.constant >= 0)
        known = self._case.inequalities
        opposite = -form.whole() - 1
        if implies(known, form):
            return True
        if implies(known, opposite):
            return False
        raise _Split(*(replace(self._case, inequalities=known | {x}) for x in (form, opposite)))

    def _outcome(self, test: Expr) -> bool:
        """The outcome, in this case, of a test that is not understood."""
        known = self._case.outcomes
        for outcome in (True, False):
            if (test, outcome) in known:
                return outcome
        raise _Split(*(replace(self._case, outcomes=known | {(test, x)}) for x in (True, False)))

    # The arithmetic

    def _linear(self, expr: Expr) -> Linear | None:
        """An expression without branches as a linear one in whole unknowns, if it is that."""
        if not expr.names and expr.op != "table":
            value = evaluate(expr)
            return Linear.of({}, value) if is_rational(value) else None
        if expr.op == "name":
            return None if expr.value in self._real else Linear.of({expr.value: 1})
        parts = [form for form in map(self.linear, expr.args) if form is not None]
        if len(parts) < len(expr.args):
            return None
        return combine_linear(expr.op, parts)

    def evaluate(self, expr: Expr, scope: Scope) -> Expr:
        op = expr.op
        if op == "name":
            return scope.get(expr.value, expr)
        if op in tree.CONDITIONS:
            return tree.ONE if self.holds(expr, scope) else tree.ZERO
        if op == "if":
            test, yes, no = expr.args
            return self.evaluate(yes if self.holds(test, scope) else no, scope)
        if op in tree.MASSES:
            is_positive = self.holds(tree.mass_support(expr), scope)
            return self.evaluate(tree.mass_formula(expr), scope) if is_positive else tree.ZERO
        if op == "abs":
            return self.evaluate(Expr("max", expr.args[0], tree.negate(expr.args[0])), scope)
        arguments = [self.evaluate(arg, scope) for arg in expr.args]
        if op in ("min", "max"):
            best = arguments[0]
            for other in arguments[1:]:
                is_best = self.holds(Expr("le" if op == "min" else "ge", best, other), {})
                best = best if is_best else other
            return best
        if op == "table" and not any(index.names for index in arguments):
            return self.evaluate(expr.value.at(list(map(evaluate, arguments))), {})
        return expr.with_args(arguments) if arguments else expr

    def holds(self, test: Expr, scope: Scope) -> bool:
        op = test.op
        if op == "bool":
            return bool(test.value)
        if op == "not":
            return not self.holds(test.args[0], scope)
        if op in ("and", "or"):
            combine = all if op == "and" else any
            return combine(self.holds(part, scope) for part in test.args)
        if op not in tree.COMPARISONS:
            return self.sign(self.evaluate(test, scope)) != 0
        gap = tree.minus(*(self.evaluate(side, scope) for side in test.args))
        form = self.linear(gap)
        if form is None or op in ("eq", "ne"):
            return bool(getattr(operator, op)(self.sign(gap), 0))
        weak_form_holds = self._at_least_zero(form if op in ("ge", "lt") else -form)
        return weak_form_holds == (op in ("ge", "le"))

    def sign(self, value: Expr) -> int:
        """The sign, in this case, of a value from `evaluate`."""
        form = self.linear(value)
        if form is not None:
            if not self._at_least_zero(form):
                return -1
            return 0 if self._at_least_zero(-form) else 1
        sign = self._sign_from_parts(value)
        if sign is None and value.names <= self.setting.free:
            sign = self.assumed.signs.sign(to_sympy(value))
        if sign is not None:
            return sign
        if self._outcome(Expr("gt", value, tree.ZERO)):
            return 1
        return 0 if self._outcome(Expr("eq", value, tree.ZERO)) else -1

    def _sign_from_parts(self, value: Expr) -> int | None:
        """The sign of a value that is not linear, if those of its arguments tell it."""
        op = value.op
        if op in ("name", "exp", "factorial", "pi"):
            return 1
        if op in ("mul", "div", "neg", "sqrt"):
            product = -1 if op == "neg" else 1
            for factor in value.args:
                product = product and product * self.sign(factor)
            return product
        if op == "pow":
            base, exponent = value.args
            if self.sign(base) == 0:
                return int(self.sign(exponent) == 0)
            return 1 if self.sign(base) == 1 else None
        if op == "choose":
            size, chosen = value.args
            return 1 if min(self.sign(chosen), self.sign(tree.minus(size, chosen))) >= 0 else None
        if op == "add":
            signs = set(map(self.sign, value.args)) - {0} or {0}
        elif op == "table":
            signs = {self.sign(self.evaluate(entry, {})) for entry in value.value.entries}
        else:
            return None
        return signs.pop() if len(signs) == 1 else None

    # The moves

    def firing_rate(self, member: Member[Expr]) -> Expr | None:
        rate = self.evaluate(member.rule.rate, member.scope)
        return rate if self.sign(rate) > 0 else None

    def index_values(self, member: Member[Expr], index: Range) -> IndexValues[Expr, Step | None]:
        low, *high = (self.evaluate(end, member.scope) for end in index.ends)
        width = self.linear(tree.minus(high[0], low)) if high else None
        if width is not None and not width.terms and width.constant < MOST_MEMBERS:
            values = [Expr("add", low, tree.num(k)) for k in range(int(width.constant) + 1)]
        elif self._all_members:
            values = [tree.name(index.name)]
        else:
            values = [low, Expr("add", low, tree.ONE)]

        def is_in_range(value: Expr) -> bool:
            tests = [Expr("ge", value, low), *(Expr("le", value, end) for end in high)]
            return all(self.holds(test, {}) for test in tests)

        return IndexValues(filter(is_in_range, values))

    def move(self, member: Member[Expr], rate: Expr) -> Step | None:
        return self.step_to(self.after_jump(member))


def combine_linear(op: str, parts: list[Linear]) -> Linear | None:
    """The result of an operator of the language on linear arguments, if that is linear too."""
    if op == "add":
        return sum(parts, Linear())
    if op == "neg":
        return -parts[0]
    if op == "div" and not parts[1].terms and parts[1].constant:
        return parts[0] * (1 / parts[1].constant)
    if op == "mul" and sum(bool(part.terms) for part in parts) <= 1:
        *numbers, product = sorted(parts, key=lambda part: len(part.terms))
        for number in numbers:
            product *= number.constant
        return product
    return None
