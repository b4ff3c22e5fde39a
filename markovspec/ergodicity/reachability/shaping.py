"""The symbols on which the transition graph of a chain depends: its states, and which rates are 0.

If there are none, the states that are reachable at the default values are those for all values, and
so are the closed classes. A symbol can shape the graph in two ways.

- It stands in a range, a start, a jump, or a test on the state, as c does in j < c.
- It stands in a difference inside a rate, which it can make zero, as in (c - j) * theta.

A test or a difference in real parameters alone, such as a > b or 1 - p, is the same in all states.
Its sign at the defaults is recorded as an assumption, and its symbols then shape nothing.
"""

from __future__ import annotations

import itertools
import math

import sympy

from markovspec.language.binding import bind
from markovspec.language.expressions import Expr, tree
from markovspec.symbolic.algebra.assumptions import AssumingTranslator, Assumptions
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.translate import to_sympy

# A difference such as 1 - p*j is written out for each value of its bounded variables and each
# outcome of its tests, if that makes no more cases than this.
MOST_CASES = 64
_NEVER_ZERO = ("exp", "factorial")
_NEVER_NEGATIVE = (*_NEVER_ZERO, *tree.CONDITIONS, *tree.MASSES, "abs", "sqrt", "pi")


def shaping_symbols(setting: Setting, assumed: Assumptions) -> frozenset[str]:
    """The names of the symbols that may shape the graph, given what this adds to `assumed`.

    Raises `NeedsValues` if a test or difference in real parameters is a tie at the defaults.
    """
    search = _Search(setting, assumed)
    model = setting.model
    ends = [end for variable in model.variables for end in variable.ends]
    for expr in (*ends, *model.start.values()):
        search.in_value(setting.bound(expr))
    for rule in setting.rules:
        search.in_test(rule.when)
        search.guard = tree.parts(rule.when, "and")
        search.in_rate(rule.rate)
        search.guard = []
        for _, value in rule.do:
            search.in_value(value)
        for index in rule.each:
            for end in index.ends:
                search.in_value(end)
    return frozenset(search.shaping)


class _Search:
    """Goes through the parts of the rules, and collects the names in `shaping`."""

    def __init__(self, setting: Setting, assumed: Assumptions) -> None:
        self.shaping: set[str] = set()
        self.assumed = assumed
        self.guard: list[Expr] = []  # conditions that hold wherever the current rate is read
        self.free = setting.free
        self.real = setting.free - {symbol.name for symbol in setting.integers}
        instance = setting.space.instance
        ranges = zip(instance.names, instance.low, instance.high, strict=True)
        self.bounded = {name: range(low, top + 1) for name, low, top in ranges if top is not None}
        lows = zip(instance.names, instance.low, strict=True)
        self.nonnegative = self.free | {name for name, low in lows if low >= 0}

    def in_value(self, expr: Expr) -> None:
        """Look at an expression whose exact value matters."""
        self.shaping |= expr.names & self.free

    def in_test(self, test: Expr) -> None:
        """Look at an expression of which it matters whether it is true."""
        if test.op in ("and", "or", "not"):
            for part in test.args:
                self.in_test(part)
        elif test.op not in tree.COMPARISONS:
            self.in_rate(test)
        elif self._is_in_real_parameters(test):
            self._assume_sign(tree.minus(*test.args))
        else:
            self.in_value(test)

    def in_rate(self, expr: Expr) -> None:
        """Look at an expression of which it matters whether it is zero."""
        op = expr.op
        if expr.names.isdisjoint(self.free) and op != "table":
            return
        if op == "name" or op in _NEVER_ZERO:
            return
        if op in tree.CONDITIONS:
            self.in_test(expr)
        elif op == "if":
            self.in_test(expr.args[0])
            self.in_rate(expr.args[1])
            self.in_rate(expr.args[2])
        elif op == "table":
            for index in expr.args:
                self.in_value(index)
            for entry in dict.fromkeys(expr.value.entries):
                self.in_rate(entry)
        elif op in tree.MASSES:
            self._in_mass(expr)
        elif op == "pow":
            self.in_rate(expr.args[0])
        elif op in ("mul", "div", "neg", "sqrt", "abs") or self._cannot_cancel(expr):
            for part in expr.args:
                self.in_rate(part)
        else:
            self._in_difference(expr)

    def _in_mass(self, mass: Expr) -> None:
        """A mass is positive on its support, unless its parameter is 0, or is a probability of
        1."""
        *counts, parameter = mass.args
        for count in counts:
            self.in_value(count)
        self.in_rate(parameter)
        if mass.op in ("geometric", "binomial"):
            self.in_rate(tree.minus(tree.ONE, parameter))

    def _cannot_cancel(self, expr: Expr) -> bool:
        return expr.op in ("add", "min", "max") and all(map(self._is_nonnegative, expr.args))

    def _is_nonnegative(self, expr: Expr) -> bool:
        """Does the form of the expression show that it is at least 0?"""
        if expr.op == "num":
            return bool(expr.value >= 0)
        if expr.op == "name":
            return expr.value in self.nonnegative
        if expr.op == "max":
            return any(map(self._is_nonnegative, expr.args))
        if expr.op == "pow":
            return self._is_nonnegative(expr.args[0])
        if expr.op == "if":
            return all(map(self._is_nonnegative, expr.args[1:]))
        if expr.op == "table":
            return all(map(self._is_nonnegative, expr.value.entries))
        if expr.op == "add" and self._follows_from_guard(expr):
            return True
        if expr.op in ("add", "mul", "div", "min"):
            return all(map(self._is_nonnegative, expr.args))
        return expr.op in _NEVER_NEGATIVE

    def _follows_from_guard(self, total: Expr) -> bool:
        """Does one comparison in the guard make a sum non-negative, as n > 0 does n - 1?"""
        for test in self.guard:
            if test.op in ("lt", "le", "gt", "ge") and test.names == total.names:
                left, right = map(to_sympy, test.args)
                gap = left - right if test.op in ("gt", "ge") else right - left
                variables = set(map(sympy.Symbol, test.names - self.free))
                if test.op in ("lt", "gt") and self.assumed.is_whole(gap, variables):
                    gap -= 1
                if (to_sympy(total) - gap).is_nonnegative:
                    return True
        return False

    def _in_difference(self, expr: Expr) -> None:
        """Assume the sign in each case of the state, if only real parameters are left in each."""
        cases = self._cases(expr)
        if cases is None or not all(map(self._is_in_real_parameters, cases)):
            self.in_value(expr)
            return
        for case in cases:
            self._assume_sign(case)

    def _cases(self, expr: Expr) -> list[Expr] | None:
        """The forms of `expr` for all values of its bounded variables, and for all outcomes of its
        tests on other variables. None if they are too many."""
        names = sorted(expr.names & self.bounded.keys())
        if math.prod(len(self.bounded[name]) for name in names) > MOST_CASES:
            return None
        pending = []
        for values in itertools.product(*(self.bounded[name] for name in names)):
            state = dict(zip(names, map(tree.num, values), strict=True))
            if all(bind(test, state) != tree.FALSE for test in self.guard):
                pending.append(bind(expr, state))
        cases: list[Expr] = []
        while pending:
            if len(cases) + len(pending) > MOST_CASES:
                return None
            case = pending.pop(0)
            tests = (node for node in case.walk() if node.op in tree.CONDITIONS)
            test = next((test for test in tests if test.names - self.free), None)
            if test is None:
                cases.append(case)
            else:
                self.in_test(test)
                pending += [bind(_replaced(case, test, x), {}) for x in (tree.TRUE, tree.FALSE)]
        return list(dict.fromkeys(cases))

    def _is_in_real_parameters(self, expr: Expr) -> bool:
        """Has `expr` no variable, and is it more than a comparison of counts, such as K - c?"""
        return expr.names <= self.free and (not expr.names or not expr.names.isdisjoint(self.real))

    def _assume_sign(self, expr: Expr) -> None:
        formula = AssumingTranslator(self.assumed).value(expr, {})
        if formula.free_symbols:
            for factor in sympy.Mul.make_args(sympy.factor_terms(formula)):
                self.assumed.nonzero_sign(factor.base if factor.is_Pow else factor)


def _replaced(expr: Expr, old: Expr, new: Expr) -> Expr:
    if expr == old:
        return new
    return expr.with_args([_replaced(arg, old, new) for arg in expr.args]) if expr.args else expr
