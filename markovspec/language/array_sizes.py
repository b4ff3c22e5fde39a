"""A warning for an array that has grown beyond what the model can read.

A model for a Markovian arrival process with two phases reads `D[v, r]` for v and r in 0..1. If a
user passes 3 by 3 matrices in place of the defaults, the third phase would be dropped in silence.
So when an array is replaced by a longer one, and every index along that axis stays within a range
that no parameter can widen, the user is warned unless the new entries are in reach.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from markovspec.language.expressions import Expr, Table, tree

from .jumps import Range


def check_growth(model: Any, name: str, default: Table, given: Table) -> None:
    """Warn if `given` is longer than `default`, and its end is never read."""
    for axis, length in enumerate(given.shape):
        if length <= default.shape[axis]:
            continue
        last = max(_last_indices(model, name, axis), default=math.inf)
        if last < length - 1:
            place = model.place(f'parameter "{name}"')
            warnings.warn(
                f"{place}: its index number {axis + 1} runs to {length - 1}, but the model reads "
                f"it only up to {last}, so the other entries have no effect.\n"
                "Widen the ranges in the model, or pass a smaller array.",
                stacklevel=2,
            )


def _last_indices(model: Any, name: str, axis: int) -> Iterator[Any]:
    """For each use of the array, the largest index along this axis; infinite if not plain."""
    for expr, ranges in _expressions(model):
        ends = {span.name: span.high for span in ranges}
        for node in expr.walk():
            if node.op == "name" and node.value == name:  # the whole array, as in a law
                yield math.inf
            elif node.op == "index" and node.value == name and axis < len(node.args):
                index = node.args[axis]
                last = ends.get(index.value) if index.op == "name" else index
                yield last.value if last is not None and last.op == "num" else math.inf


def _expressions(model: Any) -> list[tuple[Expr, Sequence[Range]]]:
    """Each expression of the model, with the ranges of the variables and indices that it sees."""
    outside_rules = [
        *model.measures.values(),
        *model.assume,
        *model.start.values(),
        *(end for variable in model.variables for end in variable.ends),
        *(entry for value in model.parameters.values() for entry in tree.entries(value)),
    ]
    expressions: list[tuple[Expr, Sequence[Range]]] = [
        (expr, model.variables) for expr in outside_rules
    ]
    for rule in model.rules:

        def note(expr: Expr, ranges: Sequence[Range] = (*model.variables, *rule.each)) -> Expr:
            expressions.append((expr, ranges))
            return expr

        rule.mapped(note)
    return expressions
