"""The public call `closed_form`: the stationary distribution as formulas in the parameters.

This file reads the user's questions and presents the answers. The formulas are derived in
`markovspec.formulas`, by matrix-geometric methods or by generating functions. That package is
handed the numeric solver from here, and checks each formula against it.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

import sympy

from markovspec._pickling import Result, reproducible
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.reductions.for_analyses.stand_in_laws import opened
from markovspec.core.source import Source
from markovspec.errors import ModelError
from markovspec.formulas.comparison import Comparison, compare, read_formula
from markovspec.formulas.display import Display, display
from markovspec.formulas.stationary_formulas import StationaryFormulas
from markovspec.language.expressions import Expr, Formula, Values, is_sympy, to_expr, tree
from markovspec.language.model import Model
from markovspec.support.display import Rows, Tabular, paragraphs_of
from markovspec.support.precision import Precision
from markovspec.support.questions import ask_stationary
from markovspec.symbolic.algebra.budget import exclusive
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.translate import to_sympy

from .stationary import Stationary, solve_stationary


@reproducible
def closed_form(
    model: Model, values: Values = None, *, arbitrary: bool | Iterable[str] = False
) -> ClosedForm:
    """The stationary distribution as formulas in the parameters.

    Parameters
    ----------
    model : Model
        It must be finite, or have one unbounded variable and few phases.
    values : dict, optional
        Numbers for some parameters. The others stay symbols, except those that shape the chain,
        such as a number of servers: they keep their defaults, and `assumptions` says so.
    arbitrary : bool or list of str, default False
        True leaves the laws of all clocks open, and a list those of these rules. For a rule
        ``serve``, the moments are then the symbols ``serve_1``, ``serve_2``, ..., and the
        Laplace-Stieltjes transform is ``serve_lst``.

    Returns
    -------
    ClosedForm
        Its methods give sympy expressions, each checked against the numeric solver.

    Raises
    ------
    ModelError
        If no method gives formulas for the model. The message says why.
    UnstableError
        If the model is not stable for any values of the symbols.
    LimitError
        Beyond ``limits.symbolic_states`` or ``limits.symbolic_terms``.

    Examples
    --------
    >>> import markovspec as ms
    >>> queue = ms.closed_form(ms.example("mg1_retrial"), arbitrary=True)
    >>> queue.mean("busy")
    lambda*serve_1
    >>> queue.assumptions
    [lambda*serve_1 < 1]
    """
    return ClosedForm(opened(Source.of(model), arbitrary, values), values)


def _solve_numerically(generator: BlockGenerator, tolerance: float) -> Stationary:
    return solve_stationary(generator, Precision(tol=tolerance))


class ClosedForm(Tabular, Result):
    """The result of `closed_form`. Each answer is a sympy expression, valid under `assumptions`.

    A method raises `ModelError` if its answer has no formula, `LimitError` if that is too long, and
    `AccuracyError` if it fails its check against the numeric solver.
    """

    def __init__(self, source: Source, values: Values) -> None:
        self._source = source
        self._formulas = StationaryFormulas(source, values, _solve_numerically)
        self._instance = self._formulas.setting.space.instance

    @property
    def assumptions(self) -> list[sympy.Basic]:
        """The conditions under which all formulas given so far hold.

        They are the stability condition, the values of parameters that shape the chain, and
        whatever an answer has needed: a finite moment, a bound on z, or the equation of a root. So
        read them after asking. All symbols are taken to be positive.
        """
        return self._formulas.assumptions()

    @functools.cached_property
    def measures(self) -> dict[str, sympy.Expr]:
        """The mean of each of the model's measures, by name."""
        return {name: self.mean(expr) for name, expr in self._source.measures.items()}

    def _read(self, value: Formula, what: str, condition: bool = False) -> Expr:
        """A user's expression, checked, with its parameters still names."""
        self._instance.read(value, what, condition=condition)  # its errors name the argument
        return self._source.question(value, condition=condition)

    def mean(self, expr: Formula) -> sympy.Expr:
        """The stationary mean.

        Parameters
        ----------
        expr : str or sympy expression
            An expression in the state, or the name of a measure. At high levels it must be a
            polynomial in the level. A condition counts as 0 or 1.

        Returns
        -------
        sympy.Expr
            It is ``oo`` if the mean is infinite for all values of the symbols.
        """
        return self._formulas.mean(self._read(expr, "mean"))

    def variance(self, expr: Formula) -> sympy.Expr:
        """The stationary variance.

        Parameters
        ----------
        expr : str or sympy expression
            As for `mean`.

        Returns
        -------
        sympy.Expr
        """
        return self._formulas.variance(self._read(expr, "variance"))

    def probability(self, condition: Formula) -> sympy.Expr:
        """The stationary probability of a condition.

        Parameters
        ----------
        condition : str or sympy expression
            A condition on the state, such as ``"n > 5"``.

        Returns
        -------
        sympy.Expr
        """
        return self._formulas.mean(self._read(condition, "probability", condition=True))

    def throughput(self, rule: str) -> sympy.Expr:
        """How often a rule fires in a unit of time, or in a slot.

        Parameters
        ----------
        rule : str
            The name of a rule.

        Returns
        -------
        sympy.Expr
        """
        self._instance.rules_named(rule)  # it raises for an unknown name
        return self._formulas.throughput(rule)

    def pgf(self, of: Formula, z: Formula = "z", *, where: Formula | None = None) -> sympy.Expr:
        """The probability generating function: the stationary mean of ``z**of``.

        Parameters
        ----------
        of : str or sympy expression
            An integer that rises with the level by 1, or not at all.
        z : str, number or sympy expression, default "z"
            Unless it is a number in the unit disc, the condition for convergence is added to
            `assumptions`.
        where : str or sympy expression, optional
            A condition. The mean is then over these states only: a partial generating function.

        Returns
        -------
        sympy.Expr
            It may hold an unevaluated integral or product, or special functions. It is ``oo`` if
            `z` is a positive number beyond the radius of convergence.

        Raises
        ------
        ModelError
            Also for a number outside the unit disc, if convergence there cannot be decided.
        """
        exponent = self._read(of, "pgf")
        argument = z if is_sympy(z) else to_sympy(to_expr(z))
        holds = tree.TRUE if where is None else self._read(where, "where", condition=True)
        if argument == 0:
            return self._formulas.mean(tree.both(holds, Expr("eq", exponent, tree.ZERO)))
        if argument == 1:
            return self._formulas.mean(holds)
        return self._formulas.pgf(exponent, holds, argument)

    @reproducible
    def distribution(self, expr: Formula) -> FormulaDistribution:
        """The stationary distribution of an integer expression.

        Parameters
        ----------
        expr : str or sympy expression
            An expression in the state, or the name of a measure.

        Returns
        -------
        FormulaDistribution
            With `pmf`, `cdf`, `sf`, `mean` and `std`, which all give formulas.
        """
        return FormulaDistribution(self, self._read(expr, "distribution"))

    def check(self, expr: Formula, formula: Formula) -> Comparison:
        """Whether a printed formula is identical to the derived one; and if not, where they differ.

        Parameters
        ----------
        expr : str or sympy expression
            What the formula is the mean of; or ``"variance(n)"``, or ``"throughput(serve)"``.
        formula : str or sympy expression
            It may use the parameters, the moments and transforms of arbitrary laws, and the names
            that printing this result defines, such as ``rho``.

        Returns
        -------
        Comparison
            It is true if the two are identical, and otherwise shows values at which they differ.

        Raises
        ------
        ModelError
            If the formula holds an unknown name.
        """
        if isinstance(expr, str) and expr not in self._source.measures:
            derived = ask_stationary(self, expr)
        else:
            derived = self.mean(expr)
        abbreviations = self._display(self.measures).abbreviations
        used = self._formulas.used
        roots = [root for ready in used for root in ready.method.implicit_roots()]
        # The method that keeps the most symbols comes first, so its points give values to all.
        points = used[0].points
        printed = read_formula(formula, points.setting, abbreviations, roots)
        with exclusive():
            return compare(derived, printed, points.near_defaults(), roots, self.assumptions)

    def explain(self) -> str:
        """The equations of the generating functions, and how each unknown was fixed.

        Returns
        -------
        str
            Paragraphs of plain text, which end with the measures.
        """
        measures = repr(self)
        derivation = self._formulas.explain(self._source.names[0])
        checked = "Each formula was checked against the numeric solver."
        return paragraphs_of([*derivation, checked, measures])

    def latex(self) -> str:
        """The measures as a fragment for a paper, with a legend and the assumptions.

        Returns
        -------
        str
            LaTeX that needs the package amsmath.
        """
        return self._display(self.measures).latex()

    @exclusive()
    def _display(self, formulas: dict[str, sympy.Expr]) -> Display:
        stability = self._formulas.region.condition
        is_negative = self._formulas.is_negative
        return display(formulas, self.assumptions, stability, self._source, is_negative)

    def _repr_latex_(self) -> str | None:
        return self._display(self.measures).for_notebook()

    def _repr_html_(self) -> str | None:  # type: ignore[override]
        """A notebook prefers HTML, so there is none if the formulas can be typeset."""
        return None if self._repr_latex_() else super()._repr_html_()

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        shown = self._display(self.measures)
        rows = [(name, spell(formula)) for name, formula in shown.formulas.items()]
        return ("measure", "mean"), rows, shown.note()


def shown_formulas(result: ClosedForm, formulas: dict[str, sympy.Expr]) -> Display:
    """Any of a result's formulas, with abbreviations and assumptions, for the command line."""
    return result._display(formulas)


class FormulaDistribution(Result):
    """The stationary distribution of an integer expression X, as formulas in the parameters.

    The methods `pmf`, `cdf` and `sf` take a number k, and raise `ModelError` for a symbol.
    """

    def __init__(self, result: ClosedForm, expr: Expr) -> None:
        self._result = result
        self._expr = expr

    def _probability(self, comparison: str, k: Formula) -> sympy.Expr:
        number = to_expr(k)
        if number.names:
            raise ModelError(f"k must be a number, not {k}.")
        return self._result.mean(Expr(comparison, self._expr, number))

    def pmf(self, k: Formula) -> sympy.Expr:
        """P(X = k)."""
        return self._probability("eq", k)

    def cdf(self, k: Formula) -> sympy.Expr:
        """P(X <= k)."""
        return self._probability("le", k)

    def sf(self, k: Formula) -> sympy.Expr:
        """P(X > k)."""
        return self._probability("gt", k)

    def mean(self) -> sympy.Expr:
        """E[X]."""
        return self._result.mean(self._expr)

    def std(self) -> sympy.Expr:
        """The standard deviation of X."""
        return sympy.sqrt(self._result.variance(self._expr))
