"""The table in which rules are evaluated: a row for each state and each member of a family.

The compiler evaluates a rule for many states at once. It starts with one row for each state, and a
column for each variable. A family of rules, such as batch arrivals of k = 1, 2, ... customers, adds
a column for its index, and repeats each row for the values of that index.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from markovspec.language.expressions import Expr, Number
from markovspec.language.expressions.arrays import integers, spread
from markovspec.solvers.graphs.graph import runs
from markovspec.support.limits import require
from markovspec_backends import Array

# What a row of a family stands for.
PLAIN = 0  # one member
LUMP = 1  # all further members, which have the same effect
LOSSY = 2  # all further members, whose jumps are longer but whose mass is small


@dataclass(frozen=True)
class TruncationSettings:
    """Where infinite things are cut: unbounded variables, families, and the stages of a clock."""

    negligible: Number = 1e-20  # the share of a law's mass that may be lumped
    most: int = 256  # at most about this many members or stages, whatever mass is left
    caps: tuple[float, ...] | None = None  # the last value of each variable that is kept
    retired: Expr | None = None  # a condition for states within the caps that are left out too
    # If positive, only the pattern of the edges matters. A family is then written out for just so
    # many members beyond the last one at which the rule changes its form.
    sketch: int = 0


@dataclass(frozen=True)
class Rows:
    """The rate of a row is `formula` at its `columns`, times its mass if it has one.

    `extra` has further arrays for the rows of a family: their "kind" (PLAIN, LUMP or LOSSY), their
    "mass" as a float and as a "number" of the back end, and the "series" that the mass is from.
    """

    source: Array  # the number of each row's state
    columns: dict[str, Array]  # the values of the variables and the indices, as floats
    formula: Expr
    extra: dict[str, Array] = field(default_factory=dict)
    witnesses: Rows | None = None  # far members of a lump, which are only checked for faults

    def __len__(self) -> int:
        return len(self.source)

    def take(self, which: Array) -> Rows:
        """The rows in a mask, or those with these numbers."""
        if which.dtype == bool:
            if which.all():
                return self
            which = np.flatnonzero(which)
        columns = {name: column[which] for name, column in self.columns.items()}
        extra = {name: column[which] for name, column in self.extra.items()}
        return Rows(self.source[which], columns, self.formula, extra)

    def at(self, name: str, column: Array) -> Rows:
        """The rows with these values for a variable or an index."""
        return replace(self, columns=self.columns | {name: column})

    def values(self, expr: Expr) -> Array:
        """The value of `expr` in each row; NaN where it is undefined."""
        return spread(expr, self.columns, len(self))

    def integers(self, expr: Expr) -> Array:
        """As `values`, but NaN also where the value is not an integer."""
        return integers(expr, self.columns, len(self))

    def repeated(self, index: str, low: Array, counts: Array) -> tuple[Rows, Array]:
        """Each row `counts` times, with `index` rising from `low`; and each new row's old one."""
        total = float(counts.sum())
        what = f'The family over "{index}"'
        require("states", total / 10, what)  # a row is an edge, and a state has about ten
        require("memory", total * 32 * (len(self.columns) + 5), what)  # with temporary arrays
        old_row, member = runs(counts.astype(np.int64))
        return self.take(old_row).at(index, low[old_row] + member), old_row
