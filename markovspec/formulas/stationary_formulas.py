"""The stationary formulas of one model: from a question to a checked answer and its assumptions.

A question is a mean, a variance, a throughput or a generating function. For each, the methods are
tried in turn until one gives a formula that agrees with the numeric solver. A method is set up only
when those before it have failed, and is then kept for later questions.

Along the way, all that the answer rests on is collected in `assumptions`:

- the stability condition, and the parameters that had to keep their defaults;
- the case of a question such as abs(n - x), whose form depends on a parameter;
- the method's *margins*: expressions that must be positive, for finite moments and for its roots;
- the radius of convergence of a generating function;
- the equation of each root that has no formula.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn, TypeVar

import sympy

from markovspec.core.source import Source
from markovspec.errors import AccuracyError, LimitError, MarkovSpecError, ModelError, UnstableError
from markovspec.language.expressions import Expr, Values, to_expr, tree
from markovspec.symbolic.algebra.assumptions import inequality
from markovspec.symbolic.algebra.budget import bounded, exclusive
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.setting import plain_setting
from markovspec.symbolic.algebra.shortening import bound_variables

from .case_distinctions import Case, case_of_defaults
from .choice_of_method import attempts
from .common.evaluation import Real
from .common.margins import KnownSigns, strongest
from .common.method import Answer, Method, NoClosedForm, refusal
from .common.sample_points import SamplePoints
from .radius_of_convergence import RadiusOfConvergence
from .self_check import Expected, SelfCheck, Solver
from .stable_region import stable_region

Result = TypeVar("Result")
EFFORT = 6  # a formula is the whole answer here, so it may take longer than a stability condition
Z_OF_THE_CHECK = sympy.Rational(53, 100)  # well inside the unit disc, and no likely root
# A variance is computed around the mean, so it is far more accurate than the mean square.
ROUNDING_OF_A_SQUARE = 1e-10
STABLE = sympy.Symbol("the model is stable")  # the assumption where no condition was found


class ReadyMethod(NamedTuple):
    """A method that has solved the model, the stable points of its setting, and its check."""

    method: Method
    points: SamplePoints
    check: SelfCheck

    def root_values(self) -> dict[sympy.Basic, Real]:
        """The values of the method's implicit roots at the reference point."""
        return self.points.reference.locate(self.method.implicit_roots()) or {}


@dataclass(frozen=True)
class _Checked:
    """A formula that has passed its check, and what it needs beyond stability."""

    formula: sympy.Expr
    by: ReadyMethod
    exprs: Sequence[Expr]  # the question's expressions, as the method saw them
    margins: Sequence[sympy.Expr] = ()
    conditions: Sequence[sympy.Basic] = field(default_factory=list)


class StationaryFormulas:
    """The formulas in the parameters that are not in `values`. `solve` is the numeric solver.

    `used` lists the methods that have given answers, in the order of their first.
    """

    def __init__(self, source: Source, values: Values, solve: Solver) -> None:
        self.setting = plain_setting(source, values)
        self.region = stable_region(source, values, self.setting)
        if self.region.condition is sympy.false:
            raise UnstableError(f"The model is not stable: {self.region.reason}.")
        self._solve = solve
        self._untried = attempts(source, values, self.setting)
        self._ready: list[ReadyMethod] = []
        self._setup_failures: list[MarkovSpecError] = []
        self._margins: list[sympy.Expr] = []
        self._conditions: list[sympy.Basic] = []
        first = next(self._each_method(), None)
        if first is None:
            raise _most_telling(self._setup_failures)
        self.used = [first]

    def __reduce__(self) -> NoReturn:
        """A derivation holds FLINT's polynomials, so a pickled result repeats its call instead."""
        raise TypeError("a derivation cannot be pickled")

    @exclusive()
    def assumptions(self) -> list[sympy.Basic]:
        """What the answers so far rest on."""
        methods = [ready.method for ready in self.used]
        conditions = [
            *(equation for method in methods for equation in method.setting.equations()),
            *self.region.assumptions,
            STABLE if self.region.condition is None else self.region.condition,
            *(part for m in methods for root in m.implicit_roots() for part in root.definition),
            *(inequality(margin, strict=True) for margin in strongest(self._margins)),
            *self._conditions,
        ]
        return [condition for condition in dict.fromkeys(conditions) if condition is not sympy.true]

    @functools.cached_property
    def _signs(self) -> KnownSigns:
        """The signs that hold throughout the stable region."""
        known = list(self.region.assumptions)
        if self.region.condition is not None:
            known.append(self.region.condition)
        return KnownSigns(known)

    def mean(self, expr: Expr) -> sympy.Expr:
        """The checked formula of a stationary mean. Its needs are added to the assumptions."""

        def expected(quantity: Expr) -> Expected:
            return Expected(
                lambda solution: solution.mean(quantity),
                lambda solution: solution.mean(Expr("abs", quantity)),
            )

        return self._recorded(self._checked([expr], lambda method, x: method.mean(x), expected))

    def variance(self, expr: Expr) -> sympy.Expr:
        """The checked formula of a stationary variance."""

        def expected(quantity: Expr) -> Expected:
            square = Expr("mul", quantity, quantity)
            return Expected(
                lambda solution: solution.variance(quantity),
                lambda solution: ROUNDING_OF_A_SQUARE * solution.mean(square),
            )

        return self._recorded(self._checked([expr], lambda method, x: method.variance(x), expected))

    def throughput(self, rule: str) -> sympy.Expr:
        """The checked formula of the rate at which a rule fires."""
        expected = Expected(lambda solution: solution.throughput(rule))
        return self._recorded(self._checked([], lambda m: m.throughput(rule), lambda: expected))

    def pgf(self, of: Expr, where: Expr, argument: sympy.Expr) -> sympy.Expr:
        """The mean of argument**of over the states in which `where` holds."""
        z = sympy.Dummy("z")
        return self._recorded(self._at_argument(self._checked_pgf(of, where, z), z, argument))

    def explain(self, variable: str) -> list[str]:
        """The paragraphs of the last method used; by generating functions, if that can be done."""
        ready = self.used[-1]
        if not self.used[0].method.setting.space.instance.clocks:
            try:
                ready = self._checked_pgf(tree.name(variable), tree.TRUE, sympy.Dummy("z")).by
            except MarkovSpecError:
                ready = self.used[-1]
        return _within_limits(ready.method.explain)

    def is_negative(self, expr: sympy.Expr) -> bool:
        """Is a part of some answer negative at typical values? It only guides the printing."""
        for ready in self.used:
            point = ready.points.reference
            roots = ready.root_values()
            if point.concrete(expr).free_symbols <= {*point.values, *roots}:
                return bool(point.value(expr, roots) < 0)
        return False

    def _each_method(self) -> Iterator[ReadyMethod]:
        """The methods that are set up, and then each further one that can be."""
        yield from list(self._ready)
        while self._untried:
            attempt = self._untried.pop(0)
            try:
                points = SamplePoints(attempt.make_setting(), self.region.condition)
                method = _within_limits(functools.partial(attempt.make_method, points))
            except (ModelError, LimitError) as error:
                self._setup_failures.append(error)
                continue
            self._ready.append(ReadyMethod(method, points, SelfCheck(method, points, self._solve)))
            yield self._ready[-1]

    def _checked(
        self,
        exprs: list[Expr],
        derive: Callable[..., Answer],
        expected: Callable[..., Expected],
    ) -> _Checked:
        """The first answer that passes its check.

        `derive(method, *exprs)` asks the question of a method, and `expected(*exprs)` of the
        solver.
        """
        failures: list[MarkovSpecError] = []
        for ready in self._each_method():
            method = ready.method
            case = Case([method.setting.bound(expr) for expr in exprs], [])
            try:
                if not method.keeps_cases:
                    case = case_of_defaults(method.setting, case.exprs)
                answer = _within_limits(functools.partial(derive, method, *case.exprs))
                answer = self._verified(ready, answer, expected(*case.exprs))
            except (NoClosedForm, LimitError, AccuracyError) as error:
                failures.append(error)
                continue
            return _Checked(answer.formula, ready, case.exprs, answer.margins, case.conditions)
        raise _most_telling(failures + self._setup_failures)

    @exclusive()
    def _verified(self, ready: ReadyMethod, answer: Answer, expected: Expected) -> Answer:
        """The answer with only its essential margins, once it has passed its check."""
        if answer.formula in (sympy.oo, -sympy.oo):
            return answer
        # Signs are known only for the parameters. A symbol z may be negative.
        margins = [
            margin if margin.has(*expected.others) else self._signs.essential(margin)
            for margin in answer.margins
        ]
        if any(margin.is_number and margin <= 0 for margin in margins):
            raise refusal("its formula needs a moment that is infinite for these values")
        margins = [margin for margin in margins if not margin.is_number]
        ready.check.verify(answer.formula, margins, expected)
        return Answer(answer.formula, tuple(margins))

    def _recorded(self, checked: _Checked) -> sympy.Expr:
        """The formula, after its needs have been added to the assumptions."""
        if checked.by not in self.used:
            self.used.append(checked.by)
        self._margins += checked.margins
        self._conditions += checked.conditions
        return checked.formula

    def _checked_pgf(self, of: Expr, where: Expr, z: sympy.Symbol) -> _Checked:
        """The generating function for |z| <= 1."""
        return self._checked(
            [of, where],
            lambda method, *exprs: method.pgf(*exprs, z),
            functools.partial(_expected_pgf, z, Z_OF_THE_CHECK),
        )

    @exclusive()
    def _at_argument(self, pgf: _Checked, z: sympy.Symbol, argument: sympy.Expr) -> _Checked:
        """A generating function at a number or a symbol, with the condition for convergence."""
        clashing = bound_variables([pgf.formula]) & argument.free_symbols
        renamed = pgf.formula.xreplace({s: sympy.Dummy(s.name) for s in clashing})
        formula = renamed.subs(z, argument)
        margins = [margin.subs(z, argument) for margin in pgf.margins]
        if any(margin.is_number and not margin.is_positive for margin in margins):
            raise refusal(f"its integral cannot be continued to z = {spell(argument)}")
        margins = [margin for margin in margins if not margin.is_number]
        size = sympy.Abs(argument)
        if size.is_number and size <= 1:
            return _Checked(formula, pgf.by, pgf.exprs, margins, pgf.conditions)
        convergence = self._convergence(pgf, z, argument)
        if convergence is sympy.false:
            return _Checked(sympy.oo, pgf.by, pgf.exprs, margins, pgf.conditions)
        conditions = [*pgf.conditions, *sympy.And.make_args(convergence)]
        return _Checked(formula, pgf.by, pgf.exprs, margins, conditions)

    def _convergence(self, pgf: _Checked, z: sympy.Symbol, argument: sympy.Expr) -> sympy.Basic:
        """A condition under which the series converges at an argument that may lie outside the unit
        disc. It is false only if the series is known to be infinite."""
        reference = pgf.by.points.reference
        radius = RadiusOfConvergence(pgf.formula, z, self._signs, reference, pgf.by.root_values())
        if not argument.is_number:
            return radius.condition_for_symbol(sympy.Abs(argument))
        condition = radius.condition_for_number(sympy.Abs(argument))
        if condition is not None:
            return condition
        if argument.is_positive and radius.is_infinite_at(argument):
            return sympy.false
        if not reference.values and argument.is_Rational and radius.seems_to_reach(abs(argument)):
            # Without symbols there is only one point, and the numeric solver can decide there.
            pgf.by.check.verify(pgf.formula, [], _expected_pgf(z, abs(argument), *pgf.exprs))
            return sympy.true
        advice = "; give values to all parameters" if reference.values else ""
        raise refusal(
            f"it is not known whether its series converges at z = {spell(argument)}{advice}"
        )


def _expected_pgf(z: sympy.Symbol, value: sympy.Rational, of: Expr, where: Expr) -> Expected:
    term = Expr("if", where, Expr("pow", to_expr(value), of), tree.ZERO)
    return Expected(lambda solution: solution.mean(term), others={z: value})


def _within_limits(task: Callable[[], Result]) -> Result:
    try:
        return bounded(task, EFFORT)
    except ZeroDivisionError:
        raise refusal("a step of the derivation divides by zero") from None


def _most_telling(failures: list[MarkovSpecError]) -> MarkovSpecError:
    """The error to raise when all methods have failed: a limit or a failed check if there was one,
    and otherwise a refusal with the reasons of all."""
    for error in failures:
        if isinstance(error, LimitError | AccuracyError):
            return error
    first_lines = (str(e).partition("\n")[0] for e in failures if isinstance(e, NoClosedForm))
    reasons = dict.fromkeys(
        line.removeprefix("no closed form: ").rstrip(".") for line in first_lines
    )
    return refusal("; ".join(reasons)) if reasons else failures[0]
