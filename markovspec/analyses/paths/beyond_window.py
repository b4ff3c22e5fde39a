"""What a path may meet after it has left the truncated state space.

An infinite model is solved on a *window*: the states up to a truncation level in each unbounded
variable. A path that leaves the window is lost. The error of an answer is then

    P(lost) * (what a lost path could still add to this answer),

and this file estimates the second factor. Beyond the window a reward may be far larger, the chain
may be far slower, or it may begin to climb far faster. None of that shows inside, so it is read off
the expressions themselves: at their *break points*, where they change their form or turn, and from
their order of growth beyond the last of these.

An expression that grows like c n^d b^n, with a small c, is the hardest case: its terms may fall all
through the window and rise later. They are past their peak at the level n once P(lost) is below
exp(-d) b^-n. The logarithm of that, d + n log(b), is called the *steepness* here. It is 0 for a
bounded expression, and at least 1 for any other.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.index import unique_states
from markovspec.core.model import CoreInstance
from markovspec.errors import AccuracyError, RangeError
from markovspec.language.expressions import Expr, evaluate, tree
from markovspec.language.expressions.arrays import Columns, spread
from markovspec.large_levels import Breakpoints, Scale, Unknown, degree, expansions
from markovspec.support.limits import require
from markovspec_backends import Array, Backend, Number

# The values that are looked at of an expression which oscillates with no period, or a longer one.
LONGEST_PERIOD = 1000
# In floats, a larger factor could outweigh a probability of loss that has underflowed to zero.
LARGEST_FLOAT_FACTOR = 1e100
# Up to this steepness, any loss that is within a tolerance is past the peak already.
GENTLE = 8
FAR_TAIL = 1e-6  # a probability of loss that shows the bulk of the mass to lie within the window
# This stands for a value that overflows floats. No probability of loss makes up for it.
BEYOND_ALL = mpfr(10) ** 100_000


class RateChanges(NamedTuple):
    """How the rates at their break points beyond the window compare with those at its edge."""

    exist: bool = False
    delay: Number = 1  # the factor by which a path may take longer to come back
    speed_up: Number = 1  # the largest factor by which any rate grows
    favour_climbing: bool = False  # does an upward rate grow, or another one fall?


class Growth(NamedTuple):
    """How large an expression gets outside the window."""

    largest: Number = 0  # absolute value, at its break points and over one period
    steepness: float = 0.0


class BeyondWindow:
    """The states of `space` above the truncation levels `tops`, which are by variable number."""

    def __init__(self, space: StateSpace, tops: Mapping[int, int], backend: Backend) -> None:
        self.space = space
        self.instance = space.instance
        self.tops = tops
        self.backend = backend

    @functools.cached_property
    def rate_changes(self) -> RateChanges:
        """Only a model whose high levels all have the same transitions can have any: the window
        of any other holds all break points of its rules."""
        tail = self.space.tail
        if tail is None:
            return RateChanges()
        # A level holds one period of values. The edge is the last that is wholly in the window.
        edge = max((self.tops[tail.position] + 1 - tail.first_value(0)) // tail.period - 1, 0)
        marks = tail.breakpoints[tail.breakpoints >= edge]
        levels = [edge, *np.union1d(marks, marks + 1).tolist(), *tail.far_breakpoints]
        if len(levels) == 1:
            return RateChanges()
        pattern = tail.high_level
        listed = len(levels) - len(tail.far_breakpoints)
        with FLOATS.context(), np.errstate(all="ignore"):
            rates = pattern.table(np.array(levels[:listed]))[:, pattern.function]
            for level in tail.far_breakpoints:
                rates = np.vstack([rates, pattern.rates(level) / pattern.chain.graph.rate])
            ratios = np.nan_to_num(rates[1:] / rates[0], nan=1, posinf=np.inf)
            is_upward = (pattern.jump > 0) | (pattern.slope > 0)
            rise = ratios[:, is_upward].max(initial=1)
            slowdown = 1 / ratios[:, ~is_upward].min(initial=1)
        distance = max(mpfr(levels[-1]) / max(edge, 1), 1)
        # Without a drift, the time to cross a stretch of levels grows as the square of its length.
        delay = _finite(slowdown) * _finite(rise) * distance**2
        favour_climbing = bool(max(rise, slowdown) > 1)
        return RateChanges(True, delay, _finite(ratios.max(initial=1)), favour_climbing)

    @functools.cached_property
    def _has_gentle_rates(self) -> bool:
        """Is there one unbounded variable, in which each rate ends like a low power?"""
        tail = self.space.tail
        if tail is None:
            return False
        try:
            scales = [term.scale for term in tail.high_level.function_terms]
        except Unknown:
            return False
        return all(scale.is_power and abs(scale.power) <= GENTLE for scale in scales)

    @property
    def continues_trend(self) -> bool:
        """Do the rates go on as at the edge? Then comparing two windows shows the error."""
        return self._has_gentle_rates and not self.rate_changes.exist

    def delay(self, order: int) -> Number:
        """The factor by which the mean of T**order may be larger for a lost path than for one at
        the edge of the window, where T is the time that remains."""
        return self._factor(self.rate_changes.delay**order)

    def is_in_far_tail(self, steepness: float, lost: Number) -> bool:
        """Is a steep quantity being followed into a tail whose rates no longer change their form?
        If its error still grows geometrically there, its mean is infinite."""
        return steepness > GENTLE and lost < FAR_TAIL and not self.rate_changes.exist

    def speed_up(self) -> Number:
        """The factor by which a rule may fire faster than at the edge of the window."""
        return self._factor(self.rate_changes.speed_up)

    @functools.cached_property
    def slowing(self) -> float:
        """The steepness of the time to come down one level, if all downward rates tend to zero."""
        tail = self.space.tail
        if tail is None or self._has_gentle_rates:
            return 0.0
        pattern = tail.high_level
        is_downward = (pattern.jump < 0) | (pattern.slope < 0)
        try:
            terms = pattern.rate_terms()
        except Unknown:
            return 0.0
        scales = [
            term.scale for term, down in zip(terms, is_downward, strict=True) if term and down
        ]
        if not scales or max(scales).direction() >= 0:
            return 0.0
        return self._steepness(max(scales).raised(-1), tail.position)

    def _factor(self, value: Number) -> Number:
        """A factor on the probability of loss. Raises `RangeError` if floats cannot weigh it."""
        if value > LARGEST_FLOAT_FACTOR and self.backend.bounded_range:
            raise RangeError
        return _finite(value)

    def _steepness(self, scale: Scale, variable: int) -> float:
        """d + n log(b) for the order of growth n^d b^n, with n counted from the start."""
        base = float(scale.ratio())
        if base < 1:
            return 0.0
        climb = self.tops[variable] - int(self.instance.starts[:, variable].max())
        steepness = float(scale.power) + max(climb, 1) * math.log(base)
        return max(steepness, 1) if scale.direction() > 0 else 0.0

    def growth(self, expr: Expr, states: Array) -> Growth:
        """Of an expression, where the variables that are not large are as in any of `states`."""
        names = self.instance.names
        variables = [variable for variable in self.tops if names[variable] in expr.names]
        if not variables:
            return Growth()
        if expr.op == "name":
            return Growth(steepness=1)
        used = [variable for variable, name in enumerate(names) if name in expr.names]
        is_condition = tree.is_condition(expr)
        sizes = [0.0]
        steepness = 0.0
        # Each variable in turn is raised, also where the earlier ones have been.
        rows = states[:, used]
        for variable in variables:
            name = names[variable]
            column = used.index(variable)
            at_edge = rows.copy()
            at_edge[:, column] = self.tops[variable]
            at_edge = unique_states(at_edge)[0]
            columns = _columns(self.instance, used, at_edge)
            shape = Breakpoints(name, columns).add(expr)
            if not is_condition:
                steepness = max(steepness, self._steepness_of(expr, variable, shape, columns))
                shape.add(step_of(expr, name))  # it turns where its step changes sign
            raised = _with_values(at_edge, column, _telling_values(shape, self.tops[variable]))
            rows = np.vstack([rows, raised])
            if len(raised):
                values = spread(expr, _columns(self.instance, used, raised), len(raised))
                sizes.append(np.abs(values).max(initial=0, where=~np.isnan(values)).item())
            for level in shape.far():  # too large for arrays
                far = (evaluate(expr, state | {name: level}) for state in _each_state(columns))
                sizes += [abs(value) for value in far if value == value]
            if not shape.period or len(variables) > 1:  # a zero so far proves nothing
                sizes.append(1.0)
        return Growth(self._factor(max(sizes)), steepness)

    def _steepness_of(self, expr: Expr, variable: int, shape: Breakpoints, rows: Columns) -> float:
        name = self.instance.names[variable]
        if shape.period and not shape.far():
            past_all = {**rows, name: shape.beyond(rows[name]) + 1}
            polynomial = degree(expr, name, past_all, shape.period)
            if polynomial is not None:
                return polynomial
        steepness = 0.0
        for scale in _orders_of_growth(expr, name, rows):
            steepness = max(steepness, self._steepness(scale, variable))
        if steepness == math.inf:
            raise AccuracyError(
                f'"{expr}" grows faster than any exponential function of "{name}", so no '
                f"truncation shows its mean, which may be infinite.\nBound it, as with "
                f"min({name}, 100)."
            )
        return steepness


def _finite(value: Number) -> Number:
    return BEYOND_ALL if value == math.inf else mpfr(value)


def loss_weight(steepness: float, tol: Number) -> Number:
    """A relative error for each unit of lost probability, which passes the tolerance `tol` only
    once that probability is below exp(-steepness)."""
    return tol * gmpy2.exp(mpfr(steepness))


def _orders_of_growth(expr: Expr, name: str, rows: Columns) -> Iterator[Scale]:
    """The orders of growth in one variable that can be derived, with the others as in `rows`."""
    for state in _each_state({other: rows[other] for other in rows if other != name}):
        try:
            yield from (each.scale for each in expansions(expr, name, state) if not each.is_zero)
        except Unknown:
            continue


def limits_at_infinity(expr: Expr, name: str, rows: Columns) -> set[Number] | None:
    """The limits as one variable grows, with the others as in `rows`; None if one is unknown."""
    others = {other: rows[other] for other in expr.names - {name}}
    try:
        return {e.limit() for state in _each_state(others) for e in expansions(expr, name, state)}
    except Unknown:
        return None


def holds_from(condition: Expr, instance: CoreInstance, variable: int, states: Array) -> bool:
    """Is it certain that a condition holds in `states`, and as one variable grows from there?"""
    used = sorted({variable, *(instance.names.index(name) for name in condition.names)})
    column = used.index(variable)
    rows = unique_states(states[:, used])[0]
    shape = Breakpoints(instance.names[variable], _columns(instance, used, rows)).add(condition)
    if shape.unknown or shape.far() or not shape.period or shape.period > LONGEST_PERIOD:
        return False
    # Between two break points the truth is periodic, so one period after each tells all.
    beginnings = np.union1d(rows[:, column], shape.breakpoints())
    values = np.unique(beginnings[:, None] + np.arange(shape.period + 1))
    later = _with_values(rows, column, values)
    later = later[later[:, column] >= np.repeat(rows[:, column], len(values))]
    return bool((spread(condition, _columns(instance, used, later), len(later)) == 1).all())


def step_of(expr: Expr, name: str) -> Expr:
    """The change of an expression as one variable grows by 1."""
    return tree.minus(expr.substitute({name: Expr("add", tree.name(name), tree.ONE)}), expr)


def _columns(instance: CoreInstance, variables: list[int], rows: Array) -> Columns:
    """The values by name, from a table with a column for each of these variables."""
    names = [instance.names[variable] for variable in variables]
    return dict(zip(names, rows.T.astype(float), strict=True))


def _telling_values(shape: Breakpoints, top: int) -> Array:
    """The values above `top` at which an expression may be largest: its break points, and one
    period of an oscillation after each."""
    marks = shape.breakpoints()
    marks = marks[marks > top]
    if shape.period == 1:
        return marks
    period = min(shape.period or LONGEST_PERIOD, LONGEST_PERIOD)
    return np.unique(np.append(marks, top + 1)[:, None] + np.arange(period))


def _with_values(rows: Array, column: int, values: Array) -> Array:
    """Each row with each of the values in one column."""
    require("memory", 4 * rows.nbytes * len(values), "Looking beyond the truncation")
    table = np.repeat(rows, len(values), axis=0)
    table[:, column] = np.tile(values, len(rows))
    return table


def _each_state(columns: Columns) -> Iterable[dict[str, int]]:
    """The distinct rows, as values by name. Without columns there is one, which is empty."""
    rows = dict.fromkeys(zip(*(column.tolist() for column in columns.values()), strict=True))
    return [dict(zip(columns, map(int, row), strict=True)) for row in rows or [()]]
