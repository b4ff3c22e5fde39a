"""The values that an expression can take while its variables stay in their ranges."""

from collections.abc import Mapping

import numpy as np

from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.evaluation.breakpoints import Breakpoints, degree
from markovspec.core.model import CoreInstance
from markovspec.language.expressions import Expr
from markovspec.support.limits import require
from markovspec_backends import Array

Box = Mapping[str, tuple[int, int | None]]  # name -> its ends


def box_of(instance: CoreInstance) -> dict[str, tuple[int, int | None]]:
    return dict(zip(instance.names, zip(instance.low, instance.high, strict=True), strict=True))


def grid(box: Mapping[str, tuple[int, int]]) -> dict[str, Array]:
    """All points of a finite box, as columns, with the last name running fastest."""
    sizes = [high - low + 1 for low, high in box.values()]
    require("phases", float(np.prod(sizes, dtype=float)), "The number of cases")
    points = np.indices(sizes).reshape(len(sizes), int(np.prod(sizes))).astype(float)
    return {name: box[name][0] + column for name, column in zip(box, points, strict=True)}


def settled_box(exprs: list[Expr], box: Box) -> dict[str, tuple[int, int]] | None:
    """The ranges of the names in `exprs`. An unbounded one ends where they stop changing with it;
    if they never do, the result is None."""
    used = {name: ends for name, ends in box.items() if any(name in e.names for e in exprs)}
    found = {name: (low, low if high is None else high) for name, (low, high) in used.items()}
    unbounded = [name for name, (_, high) in used.items() if high is None]
    for name in unbounded:
        if any(name in e.names and len(e.names & set(unbounded)) > 1 for e in exprs):
            return None
        columns = grid(found)
        last = int(Breakpoints(name, columns).add(*exprs).beyond(columns[name]).max())
        far = columns | {name: np.full(len(columns[name]), last + 1.0)}
        if any(degree(expr, name, far, 1) != 0 for expr in exprs):
            return None
        found[name] = found[name][0], last
    return found


def extremes(expr: Expr, box: Box) -> tuple[int, int] | None:
    """The least and the largest value of an integer expression; None if they are not known."""
    if (finite := settled_box([expr], box)) is None:
        return None
    columns = grid(finite)
    found = spread(expr, columns, max(map(len, columns.values()), default=1))
    found = found[np.isfinite(found)]
    return (int(found.min()), int(found.max())) if len(found) else (0, 0)
