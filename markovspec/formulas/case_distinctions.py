"""A question whose form depends on a parameter, such as the mean of abs(n - x).

The sum of |n - x| p(n) splits at x, so its formula depends on between which two integers x lies.
One case is answered: that of the parameters' defaults. The expression is rewritten so that its
tests hold no symbols, as in "n - x if n >= 3 else x - n", and the conditions under which that is
the same function are noted: 2 < x <= 3.

A test that compares a whole number of the state with a threshold in the parameters gives such an
interval. A test of parameters alone gives itself, or its negation. In any other test the parameters
are assumed to have their defaults.
"""

from __future__ import annotations

from typing import NamedTuple

import sympy

from markovspec.language.binding import bind
from markovspec.language.expressions import Expr, Table, evaluate, to_expr, tree
from markovspec.symbolic.algebra.budget import expand
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.translate import Translator, to_sympy

# The comparison that results if both sides are multiplied by a negative number.
MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}


class Case(NamedTuple):
    """Expressions that equal the given ones where the `conditions` on the parameters hold."""

    exprs: list[Expr]
    conditions: list[sympy.Basic]


def case_of_defaults(setting: Setting, exprs: list[Expr]) -> Case:
    """The expressions without symbols in their tests. `setting` tells the symbols' defaults."""
    rewriter = _Rewriter(setting)
    rewritten = [rewriter.rewritten(expr) for expr in exprs]
    return Case(rewritten, [c for c in dict.fromkeys(rewriter.conditions) if c is not sympy.true])


class _Rewriter:
    def __init__(self, setting: Setting) -> None:
        self._symbols = setting.free
        self._defaults = setting.point
        self._constants = setting.space.instance.constants
        self._variables = {
            name: sympy.Symbol(name, integer=True) for name in setting.space.instance.names
        }
        self.conditions: list[sympy.Basic] = []

    def rewritten(self, expr: Expr) -> Expr:
        """The expression with each test that holds a symbol replaced, from the inside out."""
        op = expr.op
        args = [self.rewritten(arg) for arg in expr.args]
        if op == "table":
            entries = tuple(map(self.rewritten, expr.value.entries))
            return Expr(op, *map(self._at_defaults, args), value=Table(expr.value.shape, entries))
        if not expr.names & self._symbols:
            return expr.with_args(args)
        if op in tree.COMPARISONS:
            return self._comparison(op, *args)
        if op in ("and", "or", "not"):
            return expr.with_args([self._truth(arg) for arg in args])
        if op == "if":
            return Expr("if", self._truth(args[0]), *args[1:])
        if op == "abs":
            (value,) = args
            return Expr("if", self._comparison("ge", value, tree.ZERO), value, tree.negate(value))
        if op in ("min", "max"):
            best, *others = args
            for other in others:
                stays_best = self._comparison("le" if op == "min" else "ge", best, other)
                best = Expr("if", stays_best, best, other)
            return best
        if op in tree.MASSES:  # the support is a test of the count, and of a binomial's size
            tested = 2 if op == "binomial" else 1
            return expr.with_args([*map(self._at_defaults, args[:tested]), *args[tested:]])
        return expr.with_args(args)

    def _truth(self, expr: Expr) -> Expr:
        """What is used as a test: a number x means x != 0."""
        if not expr.names & self._symbols:
            return expr
        return self._comparison("ne", expr, tree.ZERO)

    def _at_defaults(self, expr: Expr) -> Expr:
        for name in sorted(expr.names & self._symbols):
            symbol = sympy.Symbol(name)
            self.conditions.append(sympy.Eq(symbol, self._defaults[symbol]))
        return bind(expr, self._constants)

    def _comparison(self, op: str, left: Expr, right: Expr) -> Expr:
        test = Expr(op, left, right)
        if not test.names & self._symbols:
            return test
        if test.names <= self._symbols:
            return self._decided(test)
        difference = expand(to_sympy(tree.minus(left, right), self._variables))
        return self._against_threshold(op, difference) or self._at_defaults(test)

    def _decided(self, test: Expr) -> Expr:
        """The outcome of a test of parameters alone."""
        holds = bool(evaluate(bind(test, self._constants)))
        condition = Translator().condition(test, {})
        self.conditions.append(condition if holds else sympy.Not(condition))
        return tree.TRUE if holds else tree.FALSE

    def _against_threshold(self, op: str, difference: sympy.Expr) -> Expr | None:
        """The test `difference` op 0, as one of a count against a number.

        None unless the difference is scale * count + offset, where the count is a whole number that
        the state gives, and scale and offset hold only parameters.
        """
        variables = self._variables.values()
        offset, varying = difference.as_independent(*variables, as_Add=True)
        scale, count = sympy.factor_terms(varying).as_independent(*variables, as_Add=False)
        is_count = count.is_integer and count.free_symbols <= set(variables)
        scale_by_default = scale.xreplace(self._defaults)
        if not is_count or not count.is_polynomial() or not scale_by_default.is_nonzero:
            return None
        threshold = -offset / scale
        default = threshold.xreplace(self._defaults)
        if not default.is_Rational:
            return None
        if scale_by_default < 0:
            op = MIRRORED[op]
        if not all(factor.is_Symbol or factor.is_number for factor in sympy.Mul.make_args(scale)):
            self.conditions.append(scale > 0 if scale_by_default > 0 else scale < 0)
        self.conditions += _same_outcomes(op, threshold, default)
        return Expr(op, to_expr(count), to_expr(default))


def _same_outcomes(op: str, threshold: sympy.Expr, default: sympy.Rational) -> list[sympy.Basic]:
    """When does each whole number compare with the threshold as it does with the default?"""
    below = sympy.floor(default)
    above = sympy.ceiling(default)
    if op in ("lt", "ge"):
        return [threshold > above - 1, threshold <= above]
    if op in ("le", "gt"):
        return [threshold >= below, threshold < below + 1]
    if default.is_Integer:
        return [sympy.Eq(threshold, default)]
    return [threshold > below, threshold < above]
