"""From the expression trees of the model language to sympy formulas.

A rate such as `min(n, c) * mu` is translated in a *state*, which gives values to some names. Every
other name becomes a sympy symbol, with no assumptions attached. Decimals become exact rationals, a
condition that is used as a number is 1 or 0, and a mass function is its formula on its support.

`Translator` keeps the branches that it cannot decide, as `Piecewise`, `Min`, `Max` and `Abs`.
`Deciding` is the base for translators that choose one branch, by overriding `compare`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from fractions import Fraction

import sympy
from gmpy2 import mpq

from markovspec.language.expressions import Expr, tree
from markovspec.support.limits import require

from . import budget

State = Mapping[str, sympy.Expr | int]  # the values of variables and indices, by name
STEPS_PER_NODE = 2  # what translating one operator costs, in the steps of `budget`
_RELATIONS = {
    "lt": sympy.Lt,
    "le": sympy.Le,
    "gt": sympy.Gt,
    "ge": sympy.Ge,
    "eq": sympy.Eq,
    "ne": sympy.Ne,
}
_CONNECTIVES = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """The power, unless it is a number too long to write out."""
    if exponent.is_number and base not in (0, 1):
        require("exponent", abs(float(exponent)), "A power")
    return base**exponent


def _factorial(value: sympy.Expr) -> sympy.Expr:
    """The factorial, unless it is a number too long to write out."""
    if value.is_number:
        require("exponent", float(value), "A factorial")
    return sympy.factorial(value)


_FUNCTIONS: dict[str, Callable[..., sympy.Expr]] = {
    "add": sympy.Add,
    "mul": sympy.Mul,
    "neg": lambda x: -x,
    "div": lambda a, b: a / b,
    "pow": _power,
    "floordiv": lambda a, b: sympy.floor(sympy.expand(a / b)),
    "mod": sympy.Mod,
    "min": sympy.Min,
    "max": sympy.Max,
    "abs": sympy.Abs,
    "ceil": sympy.ceiling,
    "choose": sympy.binomial,
    "factorial": _factorial,
    "pi": lambda: sympy.pi,
    "undefined": lambda: sympy.nan,
    **{name: getattr(sympy, name) for name in ("floor", "sqrt", "exp", "log")},
}


def rational(value: mpq | Fraction | int) -> sympy.Rational:
    """An exact number as a sympy one."""
    return sympy.Rational(int(value.numerator), int(value.denominator))


class Translator:
    """Translates expressions, and keeps every branch that the state does not decide."""

    def value(self, expr: Expr, state: State) -> sympy.Expr:
        """The formula for an expression that is used as a number."""
        budget.spend(STEPS_PER_NODE)
        op = expr.op
        if op == "num":
            return rational(expr.value)
        if op == "name":
            return sympy.S(state[expr.value]) if expr.value in state else sympy.Symbol(expr.value)
        if op in tree.CONDITIONS:
            return self.branch(expr, tree.ONE, tree.ZERO, state)
        if op == "if":
            return self.branch(expr.args[0], expr.args[1], expr.args[2], state)
        if op in tree.MASSES:
            return self.branch(tree.mass_support(expr), tree.mass_formula(expr), tree.ZERO, state)
        arguments = [self.value(arg, state) for arg in expr.args]
        if op == "call":  # a law, such as erlang(r, mu), which is only printed
            return sympy.Function(expr.value)(*arguments)
        if op == "table":
            return self.entry(expr, arguments, state)
        return _FUNCTIONS[op](*arguments)

    def entry(self, expr: Expr, indices: list[sympy.Expr], state: State) -> sympy.Expr:
        """The entry of the array parameter in `expr` at these indices, which may be symbols."""
        table = expr.value
        if all(index.is_Integer for index in indices):
            return self.value(table.at(list(map(int, indices))), state)
        entries = [self.value(entry, state) for entry in table.entries]
        return sympy.Array(table.nested(entries))[tuple(indices)]

    def branch(self, test: Expr, yes: Expr, no: Expr, state: State) -> sympy.Expr:
        """The formula for `yes if test else no`. A branch that is ruled out is not looked at."""
        holds = self.condition(test, state)
        if holds in (sympy.true, sympy.false):
            return self.value(yes if holds else no, state)
        return sympy.Piecewise((self.value(yes, state), holds), (self.value(no, state), True))

    def condition(self, expr: Expr, state: State) -> sympy.Basic:
        """The sympy condition for an expression that is used as a test. Only 0 is false."""
        if expr.op == "bool":
            return sympy.true if expr.value else sympy.false
        if expr.op in _RELATIONS:
            left, right = (self.value(arg, state) for arg in expr.args)
            return self.compare(expr, left, right)
        if expr.op not in _CONNECTIVES:
            return self.condition(Expr("ne", expr, tree.ZERO), state)
        decisive = sympy.true if expr.op == "or" else sympy.false
        parts = []
        for arg in expr.args:
            parts.append(self.condition(arg, state))
            if parts[-1] is decisive:  # the later parts may be undefined here
                break
        return _CONNECTIVES[expr.op](*parts)

    def compare(self, expr: Expr, left: sympy.Expr, right: sympy.Expr) -> sympy.Basic:
        """The comparison `expr`, given the formulas for its two sides."""
        return _RELATIONS[expr.op](left, right)


class Deciding(Translator):
    """Turns `min`, `max` and `abs` into comparisons, so that `compare` decides them too."""

    def value(self, expr: Expr, state: State) -> sympy.Expr:
        if expr.op == "abs":
            expr = Expr("max", expr.args[0], tree.negate(expr.args[0]))
        if expr.op not in ("min", "max"):
            return super().value(expr, state)
        at_least_as_good = "le" if expr.op == "min" else "ge"
        best = expr.args[0]
        for other in expr.args[1:]:
            best = self.extreme(Expr(at_least_as_good, best, other), state)
        return self.value(best, state)

    def extreme(self, test: Expr, state: State) -> Expr:
        """The left side of a comparison if that holds, and otherwise the right side."""
        left, right = test.args
        return left if self.condition(test, state) else right


def to_sympy(expr: Expr, state: State | None = None) -> sympy.Expr:
    """The formula for an expression, with all its undecided branches."""
    return Translator().value(expr, state or {})
