"""Means, variances and marginal distributions under the stationary law of a Markov chain.

They are taken over time, or over the firings of one rule. The latter is a Palm mean: the ratio

    (the rate of firings, each weighted by f just before or after it) / (the rate of firings).

Every answer is reduced to means of expressions, and each of those is worked out to its own relative
accuracy by an `Equilibrium`, which enlarges the truncated chain as far as that mean needs. So a
probability is the mean of a condition, and P(X > k) is summed by itself, never as 1 - P(X <= k).
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from gmpy2 import mpq

from markovspec._pickling import Result, reproducible
from markovspec.compiler.levels.structure import whole_values
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Formula, tree
from markovspec.language.expressions.arrays import is_whole, values
from markovspec.solvers.method import Unsuitable
from markovspec.support.display import Rows, Tabular, spell
from markovspec_backends import Array, Number, lazy_import

from .distribution import Distribution
from .equilibrium import Equilibrium
from .quantities import MASS, Quantity

RECENTRINGS = 4  # each gains as many digits of the mean as the tolerance has
LARGEST_WHOLE_FLOAT = 2**53  # up to which floats hold all integers
UNLISTED_MASS = 1e-9  # of a matrix-geometric tail, that a list of its states leaves out


class Averages(Tabular, Result):
    """A distribution of the state: in time, or at the firings of a rule.

    Each method takes an expression in the state, or the name of a measure. Answers are floats,
    unless `digits` or `exact` was passed to `stationary`.
    """

    def __init__(self, equilibrium: Equilibrium, weight: Quantity = MASS) -> None:
        self._equilibrium = equilibrium
        self._weight = weight  # time, or the firings over which to average
        self._instance = equilibrium.instance
        self._precision = equilibrium.precision
        self._known_sums: dict[Expr, Number] = {}

    def _weighted_sum(self, expr: Expr) -> Number:
        """The mean of `expr` in time, or its sum over the firings in a unit of time."""
        if expr not in self._known_sums:
            self._known_sums[expr] = self._equilibrium.mean(replace(self._weight, expr=expr))
        return self._known_sums[expr]

    def _mean(self, expr: Expr) -> Number:
        """The mean, in the numbers of the work."""
        rule = self._weight.rule
        if rule is None:
            return self._weighted_sum(expr)
        throughput = self._weighted_sum(tree.ONE)
        total = self._weighted_sum(expr)
        never = f'rule "{rule}" never fires in the stationary regime'
        self._precision.check_divisor(throughput, never)
        with self._precision.backend.context():
            return total / throughput

    def _variance(self, expr: Expr) -> Number:
        """The mean square of the deviation from the mean, so that nothing cancels.

        The error of a large mean can outweigh a small variance. Then the center is corrected.
        """
        precision = self._precision
        center = mpq(self._mean(expr))
        for _ in range(RECENTRINGS):
            deviation = tree.minus(expr, tree.num(center))
            square = self._mean(Expr("pow", deviation, tree.num(2)))
            center_error = mpq(precision.tol) * (abs(center) + 1)
            if not precision.backend.eps or center_error**2 < precision.tol * square:
                return square
            shift = mpq(self._mean(deviation))
            if shift**2 <= square / 100:  # the difference below loses no digit
                with precision.backend.context():
                    return square - precision.backend.number(shift**2)
            center += shift
        return 0 * square  # all of the square is still the center's error: `expr` is constant

    def mean(self, expr: Formula) -> Number:
        """The mean of an expression; of a condition, its probability.

        Parameters
        ----------
        expr : str
            An expression in the variables and parameters, or the name of a measure.

        Returns
        -------
        float

        Raises
        ------
        AccuracyError
            If the mean is infinite, or converges too slowly for the accuracy asked for.
        ModelError
            If the expression is faulty, or undefined in a state that has probability.
        """
        return self._precision.export(self._mean(self._instance.read(expr, "mean")))

    def variance(self, expr: Formula) -> Number:
        """The variance of an expression.

        Parameters
        ----------
        expr : str
            An expression in the variables and parameters, or the name of a measure.

        Returns
        -------
        float

        Raises
        ------
        AccuracyError, ModelError
            As for `mean`.
        """
        return self._precision.export(self._variance(self._instance.read(expr, "variance")))

    def probability(self, condition: Formula) -> Number:
        """The probability of a condition, with its relative accuracy however small it is.

        Parameters
        ----------
        condition : str
            A condition on the variables, such as "n > 100", or the name of a measure that is one.

        Returns
        -------
        float

        Raises
        ------
        AccuracyError, ModelError
            As for `mean`. It is also a `ModelError` to pass what is no condition.
        """
        expr = self._instance.read(condition, "probability", condition=True)
        return self._precision.export(min(self._mean(expr), 1))

    @reproducible
    def distribution(self, expr: Formula) -> Distribution:
        """The distribution of an expression with integer values.

        Parameters
        ----------
        expr : str
            An expression in the variables and parameters, or the name of a measure.

        Returns
        -------
        Distribution
            Has `pmf`, `cdf`, `sf`, `quantile`, `mean`, `variance`, `std`, `modes` and `plot`.

        Raises
        ------
        ModelError
            If the expression is faulty, or is not an integer in some state.
        """
        return _Marginal(self, self._instance.read(expr, "distribution"), str(expr))

    @property
    def measures(self) -> dict[str, Number]:
        """The mean of each of the model's measures, by name."""
        measures = self._instance.measures()
        return {name: self._precision.export(self._mean(expr)) for name, expr in measures.items()}

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        """The measures; if the model has none, the means of its variables."""
        means = self.measures or {name: self.mean(name) for name in self._instance.user.variables}
        rows = [(name, spell(mean, self._precision.digits)) for name, mean in means.items()]
        return ("measure", "mean"), rows, ""


# Other parts of the library read a result through these functions, which keeps its members private.


def equilibrium_of(result: Averages) -> Equilibrium:
    return result._equilibrium


def firings_of(result: Averages) -> tuple[str | None, bool]:
    """The rule at whose firings it holds, if any, and whether just after them."""
    return result._weight.rule, result._weight.after


def weighted_states(result: Averages) -> tuple[Array, Array]:
    """States that hold all but a negligible mass, and their probabilities. A state may repeat."""
    equilibrium, firings = result._equilibrium, result._weight
    equilibrium.mean(replace(firings, expr=tree.ONE))  # so that the chain is large enough
    cut, backend = equilibrium.solution.cut, equilibrium.precision.backend
    with backend.context():
        states, weights, fired = equilibrium.listed(UNLISTED_MASS)
        if firings.rule is not None:
            flows, observed = [], []
            for part in firings.parts(result._instance):
                state_weights = fired if part.is_clocked else weights
                for firing in part.firings(result._instance, states, cut, backend):
                    source = firing.rows.source
                    flows.append(state_weights[source] * firing.numbers(backend))
                    observed.append(firing.target if firings.after else states[source])
            states = np.vstack(observed)
            weights = np.concatenate(flows)
        has_weight = weights != 0
        return states[has_weight], weights[has_weight] / weights.sum()


class _Marginal(Distribution):
    """The distribution of the integer expression `expr` under `averages`."""

    def __init__(self, averages: Averages, expr: Expr, label: str) -> None:
        self._averages = averages
        self._expr = expr
        self._label = label
        self._precision = averages._precision
        if not is_whole(expr):
            self._support()  # raises if a value is no integer

    def _mass(self, k: int, side: str) -> Number:
        return min(self._averages._mean(Expr(side, self._expr, tree.num(k))), 1)

    def _masses(self, points: list[int], side: str) -> Iterable[Number]:
        with lazy_import:
            from .marginal_masses import MarginalMasses

        averages = self._averages
        weight, expr = self._as_seen_before()
        if max(-points[0], points[-1]) > LARGEST_WHOLE_FLOAT:
            raise Unsuitable("the points are too large for floats")
        beyond = 0
        if side != "eq":
            end = points[0] if side == "le" else points[-1]
            beyond = averages._weighted_sum(Expr(side, self._expr, tree.num(end)))
        masses = MarginalMasses(averages._equilibrium, weight, expr, np.array(points), side, beyond)
        sums = masses.sums()
        total = 1 if weight.rule is None else averages._weighted_sum(tree.ONE)
        with self._precision.backend.context():
            return np.minimum(sums / total, 1)

    def _as_seen_before(self) -> tuple[Quantity, Expr]:
        """The weight of each state, and X as an expression in the state before any firing."""
        instance = self._averages._instance
        weight, *other_parts = self._averages._weight.parts(instance)
        if other_parts:
            raise Unsuitable("the rule fires both at a rate and by a clock")
        if weight.rule is None or not weight.after:
            return weight, self._expr
        rules = [instance.rules[number] for number in instance.rules_named(weight.rule)]
        afterwards = {self._expr.substitute(dict(rule.do)) for rule in rules}
        if len(afterwards) > 1 or any(rule.each for rule in rules):
            raise Unsuitable("the rule has several outcomes")
        return replace(weight, after=False), afterwards.pop()

    def _moments(self, central: bool) -> Number:
        averages = self._averages
        return averages._variance(self._expr) if central else averages._mean(self._expr)

    def _support(self) -> tuple[Array, Array]:
        equilibrium, backend = self._averages._equilibrium, self._precision.backend
        states, weights = weighted_states(self._averages)
        by_state = whole_values(self._averages._instance, self._expr, states, "distribution")
        support, group = np.unique(by_state, return_inverse=True)
        with backend.context():
            masses = backend.sum_by(group, weights, len(support))
            if not equilibrium.generator.open:
                return support, masses
            # At both ends, values that are rarer than the truncation's error are left out.
            least = UNLISTED_MASS if equilibrium.solution.geometric else 10 * self._precision.tol
            kept = np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1]) > least
        return support[kept], masses[kept]

    def _quantile(self, q: Number) -> int:
        instance = self._averages._instance
        if 0 < q < 1:
            at_start = values(self._expr, columns_of(instance, np.array([instance.start])))
            return self._search(q, int(np.nan_to_num(FLOATS.array(at_start)).ravel()[0]))
        unbounded = {instance.names[place] for place in self._averages._equilibrium.generator.open}
        if self._expr.names & unbounded:
            raise ModelError(
                f'"{self._label}" is unbounded, so q must lie strictly between 0 and 1.'
            )
        states = weighted_states(self._averages)[0]
        by_state = values(self._expr, columns_of(instance, states))
        return int(by_state.max() if q == 1 else by_state.min())
