"""Means and distributions under a stationary law: in time, or at the firings of a rule."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gmpy2 import mpq

from markovspec._pickling import Result, reproducible
from markovspec.compiler.evaluation.arrays import is_whole, values
from markovspec.compiler.levels.structure import whole_values
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Formula, tree
from markovspec.support.display import Rows, Tabular, spell
from markovspec_backends import Array, Number

from .distribution import Distribution
from .equilibrium import Equilibrium
from .quantities import MASS, Quantity


class Averages(Tabular, Result):
    """Each method takes an expression in the state, or the name of a measure."""

    def __init__(self, equilibrium: Equilibrium, weight: Quantity = MASS) -> None:
        self._equilibrium, self._weight = equilibrium, weight
        self._instance, self._precision = equilibrium.instance, equilibrium.precision
        self._known: dict[Expr, Any] = {}

    def _raw(self, expr: Expr) -> Number:
        if expr not in self._known:
            self._known[expr] = self._equilibrium.mean(replace(self._weight, expr=expr))
        return self._known[expr]

    def _mean(self, expr: Expr) -> Number:
        if self._weight.rule is None:
            return self._raw(expr)
        total, own = self._raw(tree.ONE), self._raw(expr)
        name = self._weight.rule
        self._precision.check_divisor(total, f'rule "{name}" never fires in the stationary regime')
        with self._precision.backend.context():
            return own / total

    def _variance(self, expr: Expr) -> Number:
        center = mpq(self._mean(expr))
        for _ in range(4):  # the error of a large mean can outweigh a small variance
            deviation = tree.minus(expr, tree.num(center))
            square = self._mean(Expr("pow", deviation, tree.num(2)))
            error = mpq(self._precision.tol) * (abs(center) + 1)
            if not self._precision.backend.eps or error**2 < self._precision.tol * square:
                return square
            shift = mpq(self._mean(deviation))
            if shift**2 <= square / 100:
                with self._precision.backend.context():
                    return square - self._precision.backend.number(shift**2)
            center += shift
        return 0 * square

    def mean(self, expr: Formula) -> Number:
        """The mean of `expr`; of a condition, its probability."""
        return self._precision.export(self._mean(self._instance.read(expr, "mean")))

    def variance(self, expr: Formula) -> Number:
        return self._precision.export(self._variance(self._instance.read(expr, "variance")))

    def probability(self, condition: Formula) -> Number:
        expr = self._instance.read(condition, "probability", condition=True)
        return self._precision.export(min(self._mean(expr), 1))

    @reproducible
    def distribution(self, expr: Formula) -> Distribution:
        """The distribution of an integer expression."""
        return _Marginal(self, self._instance.read(expr, "distribution"), str(expr))

    @property
    def measures(self) -> dict[str, Any]:
        """The mean of each of the model's measures."""
        return {
            k: self._precision.export(self._mean(v)) for k, v in self._instance.measures().items()
        }

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        found = self.measures or {name: self.mean(name) for name in self._instance.declared.shown}
        return (
            ("measure", "mean"),
            [(k, spell(v, self._precision.digits)) for k, v in found.items()],
            "",
        )


def equilibrium_of(result: Averages) -> Equilibrium:
    return result._equilibrium


def firings_of(result: Averages) -> tuple[str | None, bool]:
    """The rule at whose firings it holds, if any, and whether just after them."""
    return result._weight.rule, result._weight.after


def weighted_states(result: Averages) -> tuple[Array, Array]:
    """The states that hold all but a negligible mass, and their probabilities."""
    equilibrium, weight = result._equilibrium, result._weight
    equilibrium.mean(MASS)
    solution, backend = equilibrium.solution, equilibrium.precision.backend
    with backend.context():
        states, time, fired = equilibrium.listed(1e-9)
        weights = time
        if weight.rule is not None:
            flows, observed = [], []
            for part in weight.parts(result._instance):
                state_weights = fired if part.is_clocked else time
                for firing in part.firings(result._instance, states, solution.cut, backend):
                    source = firing.rows.source
                    flows.append(state_weights[source] * firing.numbers(backend))
                    observed.append(firing.target if weight.after else states[source])
            weights, states = np.concatenate(flows), np.vstack(observed)
        used = weights != 0
        return states[used], weights[used] / weights.sum()


class _Marginal(Distribution):
    def __init__(self, averages: Averages, expr: Expr, label: str) -> None:
        self._averages, self._expr, self._label = averages, expr, label
        self._precision = averages._precision
        if not is_whole(expr):
            self._support()

    def _mass(self, k: int, side: str) -> Number:
        return min(self._averages._mean(Expr(side, self._expr, tree.num(k))), 1)

    def _moments(self, central: bool) -> Number:
        return (self._averages._variance if central else self._averages._mean)(self._expr)

    def _support(self) -> tuple[Array, Array]:
        instance, backend = self._averages._instance, self._precision.backend
        states, weights = weighted_states(self._averages)
        found, group = np.unique(
            whole_values(instance, self._expr, states, "distribution"), return_inverse=True
        )
        with backend.context():
            masses = backend.sum_by(group, weights, len(found))
            if not self._averages._equilibrium.generator.open:
                return found, masses
            # At both ends, values that are rarer than the truncation's error are left out.
            least = (
                1e-9 if self._averages._equilibrium.solution.geometric else 10 * self._precision.tol
            )
            kept = np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1]) > least
        return found[kept], masses[kept]

    def _quantile(self, q: Number) -> int:
        averages = self._averages
        if q in (0, 1):
            instance = averages._instance
            if self._expr.names & {instance.names[p] for p in averages._equilibrium.generator.open}:
                raise ModelError(
                    f'"{self._label}" is unbounded, so q must lie strictly between 0 and 1.'
                )
            states = weighted_states(averages)[0]
            ends = values(self._expr, columns_of(instance, states))
            return int(ends.max() if q else ends.min())

        start = columns_of(averages._instance, np.array([averages._instance.start]))
        return self._search(
            q, int(np.nan_to_num(FLOATS.array(values(self._expr, start))).ravel()[0])
        )
