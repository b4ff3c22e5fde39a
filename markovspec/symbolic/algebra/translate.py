"""Expression trees as sympy expressions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy

from markovspec.language.expressions import Expr, tree
from markovspec.support.limits import require

State = Mapping[str, Any]  # name -> sympy value; any other name becomes a symbol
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
    if exponent.is_number and base not in (0, 1):
        require("exponent", abs(float(exponent)), "A power")
    return base**exponent


def _factorial(value: sympy.Expr) -> sympy.Expr:
    if value.is_number:
        require("exponent", float(value), "A factorial")
    return sympy.factorial(value)


_FUNCTIONS: dict[str, Any] = {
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


def rational(value: Any) -> sympy.Rational:
    return sympy.Rational(int(value.numerator), int(value.denominator))


class Translator:
    """Keeps every branch. A subclass can decide branches instead."""

    def value(self, expr: Expr, state: State) -> sympy.Expr:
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
        if op == "call":
            return sympy.Function(expr.value)(*(self.value(arg, state) for arg in expr.args))
        if op == "table":
            return self.entry(expr, [self.value(arg, state) for arg in expr.args], state)
        return _FUNCTIONS[op](*(self.value(arg, state) for arg in expr.args))

    def entry(self, expr: Expr, indices: list[sympy.Expr], state: State) -> sympy.Expr:
        if all(index.is_Integer for index in indices):
            return self.value(expr.value.at(list(map(int, indices))), state)
        entries = [self.value(entry, state) for entry in expr.value.entries]
        return sympy.Array(expr.value.nested(entries))[tuple(indices)]

    def branch(self, test: Expr, yes: Expr, no: Expr, state: State) -> sympy.Expr:
        holds = self.condition(test, state)
        if holds in (sympy.true, sympy.false):
            return self.value(yes if holds else no, state)
        return sympy.Piecewise((self.value(yes, state), holds), (self.value(no, state), True))

    def condition(self, expr: Expr, state: State) -> sympy.Basic:
        if expr.op == "bool":
            return sympy.true if expr.value else sympy.false
        if expr.op in _RELATIONS:
            return self.compare(expr, *(self.value(arg, state) for arg in expr.args))
        if expr.op not in _CONNECTIVES:
            return self.condition(Expr("ne", expr, tree.ZERO), state)
        parts = []
        for arg in expr.args:
            parts.append(self.condition(arg, state))
            if parts[-1] is (sympy.true if expr.op == "or" else sympy.false):
                break
        return _CONNECTIVES[expr.op](*parts)

    def compare(self, expr: Expr, left: sympy.Expr, right: sympy.Expr) -> sympy.Basic:
        return _RELATIONS[expr.op](left, right)


class Deciding(Translator):
    """Turns `min`, `max` and `abs` into branches, so that `compare` decides them too."""

    def value(self, expr: Expr, state: State) -> sympy.Expr:
        if expr.op == "abs":
            expr = Expr("max", expr.args[0], tree.negate(expr.args[0]))
        if expr.op not in ("min", "max"):
            return super().value(expr, state)
        best = expr.args[0]
        for other in expr.args[1:]:
            best = self.extreme(Expr("le" if expr.op == "min" else "ge", best, other), state)
        return self.value(best, state)

    def extreme(self, test: Expr, state: State) -> Expr:
        return test.args[0 if self.condition(test, state) else 1]


def to_sympy(expr: Expr, state: State | None = None) -> sympy.Expr:
    return Translator().value(expr, state or {})
