"""Is a formula that was printed somewhere the same as the derived one?

The two are identical if their difference simplifies to zero. Otherwise both are evaluated at
several stable values of the parameters, with concrete laws for any arbitrary ones. One point at
which they differ is a counterexample. If there is none, the question stays undecided.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import sympy

from markovspec.errors import LimitError, MarkovSpecError, ModelError, unknown
from markovspec.language.expressions import Formula, is_sympy, parse, to_expr
from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.open_laws import moment_symbol, open_rules, transform_function
from markovspec.symbolic.algebra.rational_functions import Field
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.translate import to_sympy

from .common.evaluation import Real
from .common.method import ImplicitRoot
from .common.sample_points import SamplePoint

POINTS = 6  # at which the formulas are compared
HIGHEST_MOMENT = 11  # of an arbitrary law, that a printed formula may name
AGREEMENT = 1e-14  # relative; a difference below this could not be shown in floats
AGREEMENT_BY_QUADRATURE = 1e-7
LARGEST = 1e300  # an infinite mean is not within any tolerance of a finite one
EFFORT_TO_SIMPLIFY = 0.3  # of each attempt at a proof; the points decide most cases anyway
EFFORT_TO_CANCEL = 10


@dataclass(frozen=True)
class Comparison:
    """The outcome of `ClosedForm.check`. It is true just if the formulas are identical.

    Attributes
    ----------
    identical : bool or None
        None if the two agree wherever they were tried, but no proof was found.
    values : dict of str to Fraction
        If they differ, the parameters and moments at which they do.
    laws : dict of str to str
        The law that was taken there for each arbitrary one, by rule.
    derived, printed : float or None
        The values of the two formulas there.
    """

    identical: bool | None
    values: dict[str, Fraction] = field(default_factory=dict)
    laws: dict[str, str] = field(default_factory=dict)
    derived: float | None = None
    printed: float | None = None

    def __bool__(self) -> bool:
        return bool(self.identical)

    def __repr__(self) -> str:
        if self.identical is None:
            return "Undecided: the formulas agree at all points tried, but were not proved equal."
        if self.identical:
            return "The formula is identical to the derived one."
        where = [f"{name} = {float(value):.12g}" for name, value in self.values.items()]
        where += [f'{law} for "{rule}"' for rule, law in self.laws.items()]
        subject = f"With {', '.join(where)}, it" if where else "It"
        return f"The formula differs. {subject} gives {self.printed:.10g}, not {self.derived:.10g}."


def read_formula(
    given: Formula,
    setting: Setting,
    abbreviations: Mapping[sympy.Symbol, sympy.Expr],
    roots: Sequence[ImplicitRoot],
) -> sympy.Expr:
    """Text or sympy as a formula in the symbols of `setting`, its arbitrary laws and the roots.

    `abbreviations`, such as rho, are written out. One may stand for a formula that holds others.
    """
    rules = open_rules(setting.space.instance.model)
    if isinstance(given, str):
        functions = [transform_function(rule).name for rule in rules]
        formula = to_sympy(setting.bound(parse(given, functions=functions)))
    else:
        formula = sympy.S(given) if is_sympy(given) else to_sympy(to_expr(given))
        meanings = {s: to_sympy(setting.bound(to_expr(s))) for s in formula.free_symbols}
        formula = formula.xreplace(meanings)
    for _ in abbreviations:
        formula = formula.xreplace(abbreviations)
    orders = range(1, HIGHEST_MOMENT + 1)
    known = {
        *setting.point,
        *abbreviations,
        *(root.symbol for root in roots),
        *(moment_symbol(rule.name, order) for rule in rules for order in orders),
    }
    strangers = sorted(map(str, formula.free_symbols - known))
    if strangers:
        raise ModelError(unknown("name", strangers[0], sorted(map(str, known))))
    return formula


def compare(
    derived: sympy.Expr,
    printed: sympy.Expr,
    points: Iterable[SamplePoint],
    roots: Sequence[ImplicitRoot],
    assumptions: Sequence[sympy.Basic],
) -> Comparison:
    """The comparison. Only points that meet the derived formula's `assumptions` can refute."""
    assumed_values = {
        condition.lhs: condition.rhs
        for condition in assumptions
        if isinstance(condition, sympy.Eq) and condition.lhs.is_Symbol and condition.rhs.is_Rational
    }
    derived = derived.xreplace(assumed_values)
    printed = printed.xreplace(assumed_values)
    assumptions = [sympy.S(condition.xreplace(assumed_values)) for condition in assumptions]
    if derived == printed or _is_zero(derived - printed):
        return Comparison(True)
    has_integral = derived.has(sympy.Integral) or printed.has(sympy.Integral)
    tolerance = AGREEMENT_BY_QUADRATURE if has_integral else AGREEMENT
    refinement = int(has_integral)
    for point in itertools.islice(points, POINTS):
        try:
            root_values = point.locate(roots)
            if root_values is None or not _meets(point, assumptions):
                continue
            derived_value = point.value(derived, root_values, refinement)
            printed_value = point.value(printed, root_values, refinement)
        except MarkovSpecError:
            continue
        if not abs(derived_value - printed_value) <= tolerance * min(abs(derived_value), LARGEST):
            symbols = derived.free_symbols | printed.free_symbols
            return _counterexample(point, symbols, derived_value, printed_value)
    return Comparison(None)


def _meets(point: SamplePoint, assumptions: Sequence[sympy.Basic]) -> bool:
    """Is no assumption on the parameters alone false at the point?"""
    plain = (c for c in assumptions if c.free_symbols <= point.values.keys())
    return not any(sympy.S(condition.xreplace(point.values)) is sympy.false for condition in plain)


def _counterexample(
    point: SamplePoint, symbols: set[sympy.Symbol], derived: Real, printed: Real
) -> Comparison:
    values = {}
    for symbol in sorted(symbols, key=str):
        value = point.concrete(symbol).xreplace(point.values)
        if value.is_Rational:
            values[symbol.name] = Fraction(int(value.p), int(value.q))
    laws = {rule: str(law) for rule, law in point.laws.items()}
    return Comparison(False, values, laws, float(derived), float(printed))


def _with_arguments_cancelled(expr: sympy.Expr) -> sympy.Expr:
    """So that f(a (1 - b)) and f(a - a b) are the same atom."""
    return expr.replace(
        lambda part: part.is_Function and len(part.args) == 1,
        lambda part: part.func(budget.cancel(part.args[0])),
    )


def _simplified(expr: sympy.Expr) -> sympy.Expr:
    return sympy.simplify(budget.short(expr))


def _is_zero(difference: sympy.Expr) -> bool:
    """Can the difference be shown to vanish? Ever more costly rewritings are tried."""
    rewritings: list[Callable[[sympy.Expr], sympy.Expr]] = [
        _with_arguments_cancelled,
        budget.expand,
        _simplified,
    ]
    for rewrite in rewritings:
        try:
            rewritten = budget.bounded(functools.partial(rewrite, difference), EFFORT_TO_SIMPLIFY)
            if not Field([rewritten], EFFORT_TO_CANCEL)(rewritten):
                return True
        except (LimitError, ZeroDivisionError):
            continue
        if rewritten.is_rational_function():
            return False  # for these the test is exact
    return False
