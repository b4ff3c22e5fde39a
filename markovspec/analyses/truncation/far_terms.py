"""What a stationary mean may gather above the truncation level that its last terms do not show.

The terms p(x) f(x) next to the truncation level say what follows only if f and the rates go on as
they do there. They do not for "n > 500", for "n % 20 == 0" or for "a > 30 and b > 30", nor if a
rate changes far out. One rule covers all of these:

    error = the largest, over the far states x where something changes, of
            |f(x)| * (the probability of getting as far as x).

The states come from the exact break points and the period of the expressions. The probability is
the mass at the truncation level, which is taken to fall from there on no faster than a power of
the level; a geometric tail, or a faster one, is thus overestimated. Where a rule changes, anything
may follow, so the largest |f| stands for f(x), times the factor by which time may slow down.

Beyond its last break point, a part of f or of a rate may start small and grow fast. As long as that
part grows faster than the mass falls at the truncation level, the chain is not long enough.

The truncation level of a variable is also called its *top*. A *stretch* is a sixteenth of the
levels, and the fall of the mass is measured between the last two stretches.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec.analyses.results.probabilities import LARGEST_VALUE
from markovspec.analyses.results.quantities import Quantity
from markovspec.compiler.levels.tail import Tail
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.index import lowered, unique_states
from markovspec.compiler.states.transitions import columns_of
from markovspec.core.model import CoreInstance
from markovspec.errors import RangeError
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import Columns, distinct, numbers, spread, values
from markovspec.large_levels import Breakpoints
from markovspec_backends import Array, Backend, Number

from .measure_growth import growth_of
from .tail_error import TailError

MOST_BREAKPOINTS = 200  # at which an expression is evaluated; of more, an even selection
MOST_VALUES = 2_000_000  # of a periodic expression that are looked at
LONGEST_GAP = 1000  # beyond the level itself, between values that recur without a fixed period
UNDEFINED_SIZE = 1e30  # stands for an undefined value, so that the chain grows until it is met
STEEP_OPERATORS = frozenset({"pow", "exp", "factorial", "choose"})
FARTHEST_MULTIPLE = 64  # of its top, up to which a second variable is tried between break points


@dataclass(frozen=True)
class Cut:
    """Where a chain ends in the variable at position `place`.

    `mass` is the estimated probability at and beyond that end, with the ratio by which it falls.
    """

    instance: CoreInstance
    place: int
    last: int  # the last value that has states
    step: int  # the number of values in a level
    states: Array  # rows that show all values which the other variables take
    tops: Mapping[int, int]  # of the other truncated variables, by their positions
    mass: TailError
    columns: Columns  # of the variables, over all the states that are summed
    extrapolate: Callable[[Array], TailError]  # as `mass`, with a factor for each of those states
    backend: Backend

    @property
    def name(self) -> str:
        return self.instance.names[self.place]

    @property
    def size(self) -> int:
        """The number of values up to the last."""
        return self.last - self.instance.low[self.place] + 1

    @property
    def length(self) -> int:
        """The number of values in a stretch."""
        return self.mass.length * self.step

    @functools.cached_property
    def phases(self) -> Array:
        """The distinct states that are left once this variable is set to its low end."""
        return lowered(self.instance, self.states, [self.place])

    @functools.cached_property
    def _exponent(self) -> Number:
        """Half the exponent of the power law that falls as the mass does in its last stretches."""
        if not 0 < self.mass.ratio < 1:
            return 0
        return -gmpy2.log(self.mass.ratio) * self.size / self.length / 2

    def chance_of(self, value: int) -> Number:
        """A generous estimate of the probability that the variable is as high as `value`."""
        multiple = mpfr(self.size + max(value - self.last, 0)) / self.size
        return self.mass.error * multiple**-self._exponent

    def mass_where(self, condition: Expr) -> TailError:
        """As `mass`, for the states in which a condition holds or is undefined."""
        holds = np.asarray(values(condition, self.columns) != 0)
        return self.extrapolate(self.backend.array(holds.astype(int)))

    def rows_for(self, formula: Expr) -> Columns:
        """The values that the other variables of `formula` may have at and beyond the cut."""
        if formula.names == {self.name}:
            return columns_of(self.instance, self.states[:1])
        states = self.phases
        quantity = Quantity(formula)
        if quantity.is_joint(self.instance, (self.place, *self.tops)):
            states = np.vstack([states, far_states(quantity, self.instance, self.tops, states)])
        columns = columns_of(self.instance, states)
        others = sorted(formula.names - {self.name})
        rows = distinct([columns[name] for name in others])[0]
        return {name: column[rows] for name, column in columns.items()}


def with_far_terms(
    extrapolated: TailError, formulas: Sequence[Expr], cut: Cut, size: Number
) -> TailError:
    """The error at and above the cut in the mean of the sum of `formulas`, which has this `size`.

    `extrapolated` is what its last terms suggest. While the fastest growing part of a formula
    outruns the fall of the mass, however small that part still is, no digit of the mean is known.
    """
    tail = extrapolated.plus(sum(far_error(formula, cut) for formula in formulas), cut.mass)
    for formula in formulas:
        ratio = _ratio_of_leading_terms(formula, cut)
        if ratio * (1 + cut.length / cut.size) >= 1:  # they fall no faster than 1 / level
            tail = TailError(max(tail.error, size or 1), max(tail.ratio, ratio), tail.length)
    return tail


def _ratio_of_leading_terms(formula: Expr, cut: Cut) -> Number:
    """The ratio of the last stretch to the one before, for the fastest growing part of a mean."""
    if cut.name not in formula.names or tree.is_condition(formula):
        return 0
    truncated = {cut.instance.names[place] for place in cut.tops}
    growth = growth_of(formula, cut.name, cut.rows_for(formula), truncated)
    if growth is None or growth.ratio == math.inf:  # such growth is judged before any solve
        return 0
    if growth.ratio > 1 and cut.backend.bounded_range and not cut.mass.error and not cut.tops:
        raise RangeError  # the mass has underflowed, but its terms may yet matter
    factor = mpfr(growth.ratio) ** cut.length * mpfr(1 + cut.length / cut.size) ** growth.power
    ratio = factor * cut.mass.ratio
    if ratio * (1 + cut.length / cut.size) < 1:
        return ratio
    # The mass of the states in which it grows so may fall faster than the whole.
    return factor * cut.mass_where(tree.both(growth.phases, Expr("ne", formula, tree.ZERO))).ratio


def far_error(formula: Expr, cut: Cut) -> Number:
    """What the mean of `formula` may gather where that changes its form, or oscillates."""
    if cut.name not in formula.names or formula.op == "name":
        return mpfr(0)
    rows = cut.rows_for(formula)
    shape = Breakpoints(cut.name, rows).add(formula)
    error = max(map(cut.chance_of, shape.far()), default=mpfr(0))  # too far to be evaluated
    points = _points_of_change(shape, cut, len(rows[cut.name]))
    if not len(points):
        return error
    columns = {name: column[None, :] for name, column in rows.items()}
    columns[cut.name] = points.astype(float)[:, None]
    sizes = _largest_sizes(formula, columns, cut.backend)
    if cut.backend.bounded_range and not cut.mass.error and sizes.max() > LARGEST_VALUE:
        raise RangeError  # the mass has underflowed, but such values could outweigh that
    # The chance falls with the value, so only a size that passes all before it can matter.
    for row in np.flatnonzero(np.diff(np.maximum.accumulate(sizes), prepend=0) > 0):
        error = max(error, mpfr(sizes[row]) * cut.chance_of(int(points[row])))
    return error


def _points_of_change(shape: Breakpoints, cut: Cut, rows: int) -> Array:
    """The values at which to look at an expression of this `shape`, in order: its break points
    from the last stretches on, and a whole period after the cut and after the last of them."""
    points = shape.breakpoints()
    points = points[points >= cut.last - 2 * cut.length]
    if len(points):
        thinned = points[:: 1 + len(points) // MOST_BREAKPOINTS]
        points = np.append(thinned, points[-1] + 2)
    if not shape.period or cut.step % shape.period:  # otherwise each level shows a whole period
        period = min(shape.period or LONGEST_GAP + cut.size, 1 + MOST_VALUES // rows)
        starts = np.array([cut.last + 1, *points[-1:]])
        points = np.append(points, starts[:, None] + np.arange(period))
    return np.unique(points)


def _largest_sizes(formula: Expr, columns: Columns, backend: Backend) -> Array:
    """The largest |formula| in each row of a grid; in floats, unless one of them overflows."""
    with FLOATS.context():
        sizes = np.abs(values(formula, columns))
    if np.isinf(sizes).any():
        if backend.bounded_range:
            raise RangeError
        sizes = np.abs(numbers(formula, columns, backend))
    return np.where(sizes == sizes, sizes, UNDEFINED_SIZE).max(axis=1)


def rate_change_chance(tail: Tail, cut: Cut) -> Number:
    """The weight of the levels beyond the cut at which a rate changes its form.

    That is the chance of getting there, times the ratio of the fastest rate to the slowest: the
    chain may linger there, or go from there into a phase that it is slow to leave.
    """
    last_level = (cut.last - tail.first_value(0)) // tail.period
    levels = tail.breakpoints[tail.breakpoints >= last_level]
    if not len(levels) or not cut.mass.error:
        return mpfr(0)
    levels = levels[:: 1 + len(levels) // MOST_BREAKPOINTS]
    pattern = tail.high_level
    with FLOATS.context():
        table = pattern.table(np.append(last_level, levels))
        rates = table[:, pattern.function] * pattern.chain.graph.rate
        slowest = np.where(rates > 0, rates, math.inf).min(axis=1)
    fastest = mpfr(float(rates[0].max()))
    slowness = np.minimum(slowest[1:], slowest[0]).tolist()
    return max(
        cut.chance_of(tail.first_value(level)) * fastest / slow
        for level, slow in zip(levels.tolist(), slowness, strict=True)
    )


def has_rising_rare_rule(cut: Cut) -> bool:
    """Is there a rule that is still rare at the cut, but whose rate outgrows the fall of the mass?

    Its firings then come from beyond the cut, even if a part of its rate that does not grow hides
    that for now. Once it is the fastest rule, its further growth changes little.
    """
    rates = [rule.rate for rule in cut.instance.rules if not rule.each and rule.after is None]
    steep = [
        rate
        for rate in rates
        if any(node.op in STEEP_OPERATORS and cut.name in node.names for node in rate.walk())
    ]
    if not steep or not cut.mass.error:
        return False
    at_cut = columns_of(cut.instance, cut.phases)
    at_cut[cut.name] = np.full(len(cut.phases), float(cut.last))
    with FLOATS.context():
        sizes = {rate: np.nan_to_num(values(rate, at_cut)).max() for rate in rates}
    return any(
        sizes[rate] < max(sizes.values()) and _ratio_of_leading_terms(rate, cut) >= 1
        for rate in steep
    )


def unmet_conditions(
    instance: CoreInstance, places: Mapping[int, int], columns: Columns
) -> list[Expr]:
    """Conditions on several unbounded variables under which a rule would take another form, and
    which hold in none of the states `columns`.

    A condition on one variable needs no such care: the first chain reaches past its break points.
    """
    unbounded = {instance.names[place] for place in places}
    if len(unbounded) < 2:
        return []
    parts = itertools.chain.from_iterable(
        (rule.when, rule.rate, *(value for _, value in rule.do)) for rule in instance.rules
    )
    conditions = dict.fromkeys(
        node
        for part in parts
        for node in part.walk()
        if node.op in tree.CONDITIONS
        and len(node.names & unbounded) > 1
        and node.names <= columns.keys()
    )
    unmet = []
    for condition in conditions:
        holds = spread(condition, columns, len(columns[instance.names[0]])) > 0
        if not holds.any():
            unmet.append(condition)
        elif holds.all():
            unmet.append(Expr("not", condition))
    return unmet


def far_states(
    quantity: Quantity, instance: CoreInstance, tops: Mapping[int, int], states: Array
) -> Array:
    """A coarse grid over the variables of `tops`, far beyond those, with the others as in `states`.

    It holds the values at which the quantity changes its form, and powers of √2 between them.
    """
    corner = lowered(instance, states, tops)
    grid = corner
    for place, top in tops.items():
        if instance.names[place] not in quantity.expr.names:
            continue
        low = instance.low[place]
        doublings = np.arange(-0.5, math.log2(FARTHEST_MULTIPLE * (top - low + 1)), 0.5)
        marks = quantity.breakpoints(instance, place, corner)
        points = np.union1d(
            low + np.floor(2**doublings).astype(np.int64), marks[marks >= low][-30:]
        )
        points = points[:: -1 - len(points) * len(grid) // 100_000]  # so that the grid stays small
        grid = np.repeat(grid, len(points), axis=0)
        grid[:, place] = np.resize(points, len(grid))
    return unique_states(grid)[0]
