"""`closed_form`: stationary results as formulas, each checked against the numeric solver."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from markovspec._pickling import Result, reproducible
from markovspec.ergodicity.conditions.assumptions import assumptions
from markovspec.errors import AccuracyError, LimitError, MarkovSpecError, ModelError, UnstableError
from markovspec.formulas.closed_form.comparison import Comparison, compare, read_formula
from markovspec.formulas.closed_form.display import Shown, show
from markovspec.formulas.closed_form.formulas import Formulas
from markovspec.formulas.closed_form.methods import most_general_derivation, ways
from markovspec.formulas.closed_form.refusal import NoClosedForm, refusal
from markovspec.language.declaration import Declaration
from markovspec.language.expressions import Expr, Formula, Values, is_sympy, to_expr, tree
from markovspec.language.model import Model, declaration_of
from markovspec.support.display import Rows, Tabular, paragraphs_of
from markovspec.support.precision import Precision
from markovspec.support.questions import ask_stationary
from markovspec.symbolic.algebra.budget import bounded, exclusive
from markovspec.symbolic.algebra.open_laws import opened
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.setting import plain_setting
from markovspec.symbolic.algebra.translate import to_sympy
from markovspec.symbolic.algebra.witness import Witness, witnesses

from .stationary import Stationary, solve_stationary

EFFORT = 6  # a formula is the whole answer here, so it may take longer than a condition
AGREEMENT, BY_QUADRATURE = 1e-8, 1e-6  # with the numeric solver, relatively


@reproducible
def closed_form(
    model: Model, values: Values = None, *, arbitrary: bool | Iterable[str] = False
) -> ClosedForm:
    """The stationary distribution as formulas in the parameters that are not in `values`.

    Parameters that shape the chain keep their defaults; `.assumptions` lists them. `arbitrary` is
    True to leave the laws of all clocks open, or lists rules. For a rule `serve`, the moments are
    then the symbols `serve_1`, `serve_2`, ..., and the Laplace-Stieltjes transform is `serve_lst`.
    """
    return ClosedForm(opened(declaration_of(model), arbitrary, values), values)


@dataclass
class _Derived:
    """One way's formulas, and the numeric solution at its witness."""

    formulas: Formulas
    witness: Witness

    @functools.cached_property
    def numeric(self) -> Stationary:
        return solve_stationary(self.witness.generator, Precision(tol=AGREEMENT / 100))

    def value(self, expr: sympy.Expr, more: Any = None) -> Any:
        return self.witness.value(expr, self.formulas.roots()[0] | (more or {}))


class ClosedForm(Tabular, Result):
    """Each answer is a sympy expression, which holds under `assumptions`."""

    def __init__(self, declared: Declaration, values: Values) -> None:
        self._declared, self._setting = declared, plain_setting(declared, values)
        self._stability = most_general_derivation(declared, values, self._setting)
        if self._stability.condition is sympy.false:
            raise UnstableError(f"The model is not stable: {self._stability.reason}.")
        self._ways, self._derived = ways(declared, values), list[_Derived]()
        self._used, self._failures = list[_Derived](), list[MarkovSpecError]()
        self._answer(lambda formulas: formulas.mean(tree.ONE), lambda _: 1)

    def _each_way(self) -> Iterator[_Derived]:
        yield from list(self._derived)
        for make_setting, method in self._ways:
            try:
                setting = make_setting()
                with exclusive():
                    witness = next(witnesses(setting, self._stability.condition))
                self._derived.append(
                    _Derived(_guarded(functools.partial(method, setting, witness)), witness)
                )
            except (ModelError, LimitError) as error:
                self._failures.append(error)
            else:
                yield self._derived[-1]

    def _answer(
        self,
        derivation: Callable[[Formulas], sympy.Expr],
        numeric: Callable[[Stationary], Any],
        more: Any = None,
    ) -> sympy.Expr:
        """The first formula that some way derives. It must have the numeric value."""
        failures: list[MarkovSpecError] = []
        for way in self._each_way():
            try:
                formula = _guarded(functools.partial(derivation, way.formulas))
            except (NoClosedForm, LimitError) as error:
                failures.append(error)
                continue
            true = numeric(way.numeric)
            with exclusive():
                found = way.value(formula, more)
            slack = BY_QUADRATURE if formula.has(sympy.Integral) else AGREEMENT
            if abs(found - true) <= slack * abs(true) + 1e-13:
                self._used += [way] * (way not in self._used)
                return formula
            failures.append(
                AccuracyError(
                    "A formula was derived, but it has failed its check against the numeric solver."
                )
            )
        failures += self._failures
        raise next(
            (x for x in failures if isinstance(x, LimitError | AccuracyError)), None
        ) or _all_reasons(failures)

    @property
    def assumptions(self) -> list[Any]:
        """What the formulas given so far rest on: values, bounds, stability, and any root."""
        found, condition = self._stability, self._stability.condition
        conditions = [x for way in self._used for x in way.formulas.setting.equations()]
        conditions += [
            *assumptions(found, recheck=False),
            _STABLE if condition is None else condition,
        ]
        with exclusive():
            conditions += [x for way in self._used for x in way.formulas.roots()[1]]
        return [c for c in dict.fromkeys(conditions) if c is not sympy.true]

    def _read(self, value: Any, what: str, condition: bool = False) -> Expr:
        self._setting.space.instance.read(value, what, condition=condition)
        return self._declared.question(value, condition=condition)

    def _mean(self, expr: Expr) -> sympy.Expr:
        return self._answer(
            lambda own: own.mean(own.setting.bound(expr)), lambda result: result.mean(expr)
        )

    def mean(self, expr: Formula) -> sympy.Expr:
        """The mean of an expression or a measure; of a condition, its probability."""
        return self._mean(self._read(expr, "mean"))

    def variance(self, expr: Formula) -> sympy.Expr:
        read = self._read(expr, "variance")
        return self._answer(
            lambda own: own.variance(own.setting.bound(read)), lambda result: result.variance(read)
        )

    def probability(self, condition: Formula) -> sympy.Expr:
        return self._mean(self._read(condition, "probability", condition=True))

    def throughput(self, rule: str) -> sympy.Expr:
        """How often `rule` fires in a unit of time."""
        self._setting.space.instance.rules_named(rule)
        return self._answer(
            lambda own: own.throughput(rule), lambda result: result.throughput(rule)
        )

    def pgf(self, of: Formula, z: Any = "z", *, where: Formula | None = None) -> sympy.Expr:
        """The mean of z**of, for a symbol or a number z; with `where`, only over those states.

        It may hold an unevaluated integral or product, or special functions.
        """
        expr, point = self._read(of, "pgf"), z if is_sympy(z) else to_sympy(to_expr(z))
        holds = tree.TRUE if where is None else self._read(where, "where", condition=True)
        if point in (0, 1):
            return self._mean(
                tree.both(holds, Expr("eq", expr, tree.ZERO)) if point == 0 else holds
            )
        variable, half = sympy.Dummy("z"), to_expr("0.53")
        formula = self._answer(
            lambda own: own.pgf(own.setting.bound(expr), own.setting.bound(holds), variable),
            lambda result: result.mean(Expr("if", holds, Expr("pow", half, expr), tree.ZERO)),
            {variable: to_sympy(half)},
        )
        bound = {
            s for x in formula.atoms(sympy.Integral, sympy.Sum, sympy.Product) for s in x.variables
        }
        formula = formula.xreplace({s: sympy.Dummy(s.name) for s in bound & point.free_symbols})
        return formula.subs(variable, point)

    @reproducible
    def distribution(self, expr: Formula) -> _Formulas:
        """The distribution of an integer expression, with `pmf`, `cdf`, `sf`, `mean` and `std`."""
        return _Formulas(self, expr)

    @functools.cached_property
    def measures(self) -> dict[str, sympy.Expr]:
        return {name: self.mean(expr) for name, expr in self._declared.measures.items()}

    def check(self, expr: Formula, formula: object) -> Comparison:
        """Is a printed formula identical to the mean of `expr`? If not, where do they differ?

        `expr` may also be "variance(n)" or "throughput(serve)". The formula is text or sympy, and
        may use the names that printing this result defines.
        """
        derived = (
            ask_stationary(self, expr)
            if isinstance(expr, str) and expr not in self._declared.measures
            else self.mean(expr)
        )
        way = self._used[-1]
        setting, roots = way.formulas.setting, way.formulas.roots()[0]
        printed = read_formula(
            formula, setting, self._shown(self.measures).names | {s: s for s in roots}
        )
        with exclusive():
            points = [way.witness] if roots else witnesses(setting, self._stability.condition)
            return compare(derived, printed, points, lambda _: roots)

    def explain(self) -> str:
        """The equations of the generating functions, and how each unknown was fixed."""
        shown, way = repr(self), self._used[0]
        if not way.formulas.setting.space.instance.clocks:
            with contextlib.suppress(MarkovSpecError):
                self.pgf(self._declared.names[0])
        parts = bounded(self._used[-1].formulas.explain, EFFORT)
        checked = "Each formula was checked against the numeric solver at one stable point."
        return paragraphs_of([*parts, checked, shown])

    @exclusive()
    def _shown(self, formulas: dict[str, sympy.Expr]) -> Shown:
        way = self._used[0]
        return show(
            formulas,
            self.assumptions,
            self._stability.condition,
            self._declared,
            lambda x: bool(way.value(x) < 0),
        )

    def latex(self) -> str:
        """The measures as a fragment for a paper, with a legend. It needs amsmath."""
        return self._shown(self.measures).latex()

    def _repr_latex_(self) -> str | None:
        return self._shown(self.measures).for_notebook()

    def _repr_html_(self) -> Any:
        return None if self._repr_latex_() else super()._repr_html_()

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        shown = self._shown(self.measures)
        return ("measure", "mean"), [(k, spell(x)) for k, x in shown.formulas.items()], shown.note()


_STABLE = sympy.Symbol("the model is stable")


def shown_formulas(result: ClosedForm, formulas: dict[str, sympy.Expr]) -> Shown:
    return result._shown(formulas)


def _guarded(task: Callable[[], Any]) -> Any:
    try:
        return bounded(task, EFFORT)
    except ZeroDivisionError:
        raise refusal("a step of the derivation divides by zero") from None


def _all_reasons(failures: list[MarkovSpecError]) -> MarkovSpecError:
    lines = (str(x).partition("\n")[0] for x in failures if isinstance(x, NoClosedForm))
    reasons = dict.fromkeys(line.removeprefix("no closed form: ").rstrip(".") for line in lines)
    return refusal("; ".join(reasons)) if reasons else failures[0]


class _Formulas(Result):
    def __init__(self, owner: ClosedForm, expr: sympy.Expr) -> None:
        self._owner, self._given, self._expr = owner, expr, owner._read(expr, "distribution")

    def _mass(self, side: str, k: Any) -> sympy.Expr:
        if (point := to_expr(k)).names:
            raise ModelError(f"k must be a number, not {k}.")
        return self._owner.mean(Expr(side, self._expr, point))

    def pmf(self, k: Formula) -> sympy.Expr:
        return self._mass("eq", k)

    def cdf(self, k: Formula) -> sympy.Expr:
        return self._mass("le", k)

    def sf(self, k: Formula) -> sympy.Expr:
        return self._mass("gt", k)

    def mean(self) -> sympy.Expr:
        return self._owner.mean(self._given)

    def std(self) -> sympy.Expr:
        return sympy.sqrt(self._owner.variance(self._given))
