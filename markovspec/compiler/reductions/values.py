"""The values that an expression can take while its variables stay in their ranges.

A reduction needs this to size what it adds: the most copies that a clock can have, the longest
range of an index, or the number of laws that a clock can read. An unbounded variable is followed
only up to the last break point of the expression, and only if the expression is constant beyond.
"""

from collections.abc import Mapping

import numpy as np

from markovspec.language.expressions import Expr
from markovspec.language.expressions.arrays import spread
from markovspec.large_levels import Breakpoints, degree
from markovspec.support.limits import require
from markovspec_backends import Array

Box = Mapping[str, tuple[int, int | None]]  # for each name: its least value, its largest or None
FiniteBox = Mapping[str, tuple[int, int]]


def grid(box: FiniteBox) -> dict[str, Array]:
    """All points of a finite box, as a column for each name. The last name runs fastest."""
    sizes = [high - low + 1 for low, high in box.values()]
    require("phases", float(np.prod(sizes, dtype=float)), "The number of cases")
    offsets = np.indices(sizes).reshape(len(sizes), int(np.prod(sizes))).astype(float)
    return {name: box[name][0] + column for name, column in zip(box, offsets, strict=True)}


def settled_box(exprs: list[Expr], box: Box) -> FiniteBox | None:
    """A finite box, in the names that `exprs` use, on which they take all their values.

    An unbounded range is cut where the expressions stop changing with its variable. The result is
    None if they never do, or if one of them reads two unbounded variables.
    """
    used = {name: ends for name, ends in box.items() if any(name in e.names for e in exprs)}
    unbounded = [name for name, (_, high) in used.items() if high is None]
    if any(len(expr.names.intersection(unbounded)) > 1 for expr in exprs):
        return None
    finite = {name: (low, low if high is None else high) for name, (low, high) in used.items()}
    for name in unbounded:
        points = grid(finite)
        changes = Breakpoints(name, points).add(*exprs)
        last = int(changes.beyond(points[name]).max())
        beyond = points | {name: np.full(len(points[name]), last + 1.0)}
        if any(degree(expr, name, beyond, 1) != 0 for expr in exprs):
            return None
        finite[name] = (finite[name][0], last)
    return finite


def extremes(expr: Expr, box: Box) -> tuple[int, int] | None:
    """The least and the largest value of an integer expression; None if they are not known."""
    finite = settled_box([expr], box)
    if finite is None:
        return None
    points = grid(finite)
    values = spread(expr, points, max(map(len, points.values()), default=1))
    values = values[np.isfinite(values)]
    return (int(values.min()), int(values.max())) if len(values) else (0, 0)
