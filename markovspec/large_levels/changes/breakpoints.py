"""The break points of an expression: the levels at which it changes its form.

The level is one integer variable, such as the length of a queue. A break point is a level at which
a comparison, a `min` or `max`, a sum or a divisor inside the expression changes its sign. So
min(n, c) * mu has the break point c, and 1 + 5 * (n > 10**18) has 10**18. Beyond the last one every
test has a fixed outcome, or repeats with a period as n % 3 == 0 does.

None is missed, and they are exact integers of any size: the roots of polynomials are located in
integer arithmetic, and other changes of sign by interval arithmetic. A few more levels may be
listed than are needed. Many states of the other variables are handled at once.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import Columns, distinct, values
from markovspec.large_levels.asymptotics.level import STEP_FUNCTIONS
from markovspec.large_levels.unknown import Unknown
from markovspec_backends import Array, lazy_import

from . import polynomials
from .branches import Branches, BranchFinder, step_argument
from .polynomials import Integers

# States are held in floats, which are exact up to 2**53, and callers multiply levels by small
# factors. So break points from here on are kept apart, as Python integers: see `far`.
FARTHEST = 2.0**44
_NEIGHBOURS = (-1, 0, 1)  # around the floor of a root: a level before it, at it and after it


class Breakpoints:
    """The break points in `name` of the expressions that are added, for each row of `columns`.

    `period` is a period of all tests beyond them, or None if there is none. If the break points
    could not all be found, it is None too, and `unknown` says why. Changes below the level `low`
    may be left out.
    """

    def __init__(self, name: str, columns: Columns, low: int = 0) -> None:
        self.name = name
        self.columns = columns
        self.low = low
        self.roots: list[Array] = []  # floors, for each row; NaN where it has none below FARTHEST
        self.period: int | None = 1
        self.unknown = ""
        self._far_roots: set[int] = set()
        self._branches = BranchFinder(name, columns)
        self._visited: set[Expr] = set()

    def add(self, *exprs: Expr) -> Breakpoints:
        for expr in exprs:
            self._visit(expr)
        return self

    def breakpoints(self) -> Array:
        """The integers next to the roots of any row, in order, as far as `FARTHEST`."""
        if not self.roots:
            return np.zeros(0, dtype=np.int64)
        roots = np.concatenate([np.ravel(root) for root in self.roots])
        roots = np.unique(roots[~np.isnan(roots)]).astype(np.int64)
        return np.unique(roots[:, None] + np.array(_NEIGHBOURS))

    def far(self) -> list[int]:
        """The integers next to the roots from `FARTHEST` on, in order. Most models have none."""
        return sorted({root + step for root in self._far_roots for step in _NEIGHBOURS})

    def beyond(self, low: Array, below: float = FARTHEST) -> Array:
        """For each row, the first integer from `low` on that lies past its roots below `below`."""
        for root in self.roots:
            low = np.maximum(low, np.where(np.abs(root) < below, root + 1, low))
        return low

    def _visit(self, expr: Expr) -> None:
        """Note the break points of `expr` and of all its parts."""
        if self.name not in expr.names or expr in self._visited:
            return
        self._visited.add(expr)
        for part in (*expr.args, *self._implied_tests(expr)):
            self._visit(part)
        if expr.op in STEP_FUNCTIONS:
            self._note_steps(expr)
        if expr.op in ("add", "floor", "ceil", "floordiv"):
            self._note_sign_changes(expr)
        elif expr.op == "div" and self.name in expr.args[1].names and expr.args[1].op != "add":
            self._note_sign_changes(expr.args[1])

    def _implied_tests(self, expr: Expr) -> list[Expr]:
        """The expressions whose signs or steps decide which case of an operator applies."""
        op, args = expr.op, expr.args
        if op in tree.COMPARISONS or op in ("min", "max", "choose"):
            return list(itertools.starmap(tree.minus, itertools.combinations(args, 2)))
        if op == "log":
            return [tree.minus(args[0], tree.ONE)]
        if op == "pow" and self.name not in args[0].names:
            alternates = (values(args[0], self.columns) < 0).any()
            return [Expr("mod", args[1], tree.num(2))] if alternates else []
        if op == "table":
            return [
                tree.minus(arg, tree.num(index))
                for arg, length in zip(args, expr.value.shape, strict=True)
                if self.name in arg.names
                for index in range(length + 1)
            ]
        if op in tree.MASSES:
            return [tree.mass_support(expr), tree.minus(*args[:2]), Expr("floor", args[0])]
        return []

    def _note_steps(self, expr: Expr) -> None:
        """The period of a floor or a remainder."""
        period = self._branches.period_of_fraction(step_argument(expr))
        if period is not None:
            self._note_period(period)
        elif expr.op == "mod":
            self.period = None

    def _note_period(self, period: int) -> None:
        if self.period is not None:
            self.period = math.lcm(self.period, period)

    def _note_sign_changes(self, expr: Expr) -> None:
        branches = self._branches.of(expr)
        if branches is None or (branches.only_bounds and not _bounds_decide(branches)):
            self._search(expr)
            return
        for ratio in branches.ratios:
            for floor, present in polynomials.root_floors(ratio.top):
                self._note_root(floor, present)
                if branches.rounded:  # the true root may be the next integer
                    self._note_root(floor + 1, present)

    def _search(self, expr: Expr) -> None:
        """The changes of sign of an expression that is not made of rational functions."""
        with lazy_import:  # most models never need it
            from .sign_changes import sign_changes

        names = sorted(expr.names - {self.name})
        columns = np.broadcast_arrays(*(self.columns[name] for name in names)) or [np.zeros(())]
        first, group = distinct([column.ravel() for column in columns])
        if not len(first):
            return
        rows = {name: column.ravel()[first] for name, column in zip(names, columns, strict=False)}
        try:
            changes = sign_changes(expr, self.name, rows, len(first), self.low)
        except Unknown as reason:
            self.unknown = str(reason)
            self.period = None
            return
        self._note_period(changes.period)
        group = group.reshape(columns[0].shape)
        for levels, present in polynomials.by_rank(changes.levels):
            self._note_root(levels[group], present[group])

    def _note_root(self, floor: Integers, present: Array | bool) -> None:
        """Keep the floor of a root for each row in which it is `present`."""
        if type(floor) is int and abs(floor) < FARTHEST and present is True:
            self.roots.append(np.array(float(floor)))
            return
        floor = floor if isinstance(floor, np.ndarray) else np.array(floor, dtype=object)
        floor, present = np.broadcast_arrays(floor, present)
        self._far_roots.update(floor[present & (floor >= int(FARTHEST))].tolist())
        is_near = present & (np.abs(floor) < int(FARTHEST))
        self.roots.append(np.where(is_near, floor, np.nan).astype(float))


def _bounds_decide(branches: Branches) -> bool:
    """Do the roots of these bounds cover all changes of what lies between them?

    They do if all bounds end with one sign, or if all are constant, so that the rest is periodic.
    """
    signs = [
        polynomials.final_sign(top) * polynomials.final_sign(bottom)
        for top, bottom in branches.ratios
    ]
    if all((sign == signs[0]).all() for sign in signs):
        return True
    slopes = (c for top, bottom in branches.ratios for c in (*top[1:], *bottom[1:]))
    return not any(np.any(slope != 0) for slope in slopes)
