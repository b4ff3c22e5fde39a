"""Draws the region of two parameters, such as arrival rate and servers, where a model is stable.

At each point of a grid, the model is compiled and its ergodicity is judged from the drift at high
levels. Nothing is solved, so this is quick. Each point becomes a cell, whose colour says: stable,
unstable, undecided, or invalid (the values do not make a model, as with a negative rate).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from markovspec.compiler.driver import compile_model
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.errors import AccuracyError, LimitError, ModelError
from markovspec.language.binding import with_values
from markovspec.language.declaration import declaration_of
from markovspec.language.expressions import (
    Expr,
    Formula,
    Values,
    evaluate,
    is_array,
    items,
    to_float,
    to_value,
)
from markovspec.language.model import Model
from markovspec.language.reading import read_mapping
from markovspec.support.drawing import axes, label_axes, legend, whole_ticks
from markovspec.support.guards import within_memory
from markovspec_backends import lazy_import

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {"stable": "#8fc1e3", "unstable": "#f6d5c3", "undecided": "0.6", "invalid": "0.93"}
_VERDICTS = {True: "stable", False: "unstable", None: "undecided"}

Side = dict[float, Any]  # one parameter's values as the user gave them, by their rising coordinate


@within_memory
def stable_region(
    model: Model,
    grid: Mapping[str, Sequence[Formula]],
    values: Values = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the verdict on stability at each point of a grid over two parameters.

    Parameters
    ----------
    model : Model
    grid : dict
        Two parameters, each with a list of values. The first runs along the horizontal axis.
    values : dict, optional
        Values of other parameters, in place of their defaults.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If the grid is not of two parameters, or the model is invalid at all of its points.

    Examples
    --------
    >>> import markovspec as ms
    >>> ax = ms.plots.stable_region(ms.example("mmc"), {"lambda": [0.5, 1.5], "c": [1, 2]})
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['stable', 'unstable']
    """
    fixed = read_mapping(values, "values")
    sides = _read_sides(model, grid, fixed)
    ax = axes(ax)
    verdicts = _verdicts(model, sides, fixed)
    with lazy_import:
        from matplotlib.colors import ListedColormap
        from matplotlib.patches import Patch

    colour_numbers = np.array([list(map(list(_COLOURS).index, row)) for row in verdicts])
    ax.pcolormesh(
        *map(list, sides.values()),
        colour_numbers,
        cmap=ListedColormap(list(_COLOURS.values())),
        vmin=-0.5,
        vmax=len(_COLOURS) - 0.5,
        shading="nearest",
    )
    present = [verdict for verdict in _COLOURS if any(verdict in row for row in verdicts)]
    patches = [Patch(color=_COLOURS[verdict]) for verdict in present]
    legend(ax, patches, present, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(_COLOURS))
    label_axes(ax, *sides)
    for axis, side in zip((ax.xaxis, ax.yaxis), sides.values(), strict=True):
        if all(coordinate.is_integer() for coordinate in side):
            whole_ticks(axis)
    return ax


def _read_sides(model: Model, grid: object, fixed: dict[str, Any]) -> dict[str, Side]:
    """The two sides of the user's grid, by the name of their parameter."""
    declared = declaration_of(model)
    given = read_mapping(grid, "grid")
    if len(given) != 2 or not all(is_array(side) and len(side) > 1 for side in given.values()):
        raise ModelError("the grid must give two parameters, each with a list of several values.")
    for name in given:
        if name in fixed:
            raise ModelError(f'"{name}" is both varied and given one value.\nDrop one of the two.')
    corner = {name: next(iter(side)) for name, side in given.items()}
    with_values(declared, fixed | corner)  # refuses an unknown name
    sides = {}
    for name, side in given.items():
        by_coordinate = {_coordinate(value): value for value in items(side)}
        sides[name] = dict(sorted(by_coordinate.items()))
    return sides


def _coordinate(value: object) -> float:
    expr = to_value(value)
    if not isinstance(expr, Expr) or expr.names:
        raise ModelError(f'the grid must hold plain numbers, not "{expr}".')
    return to_float(evaluate(expr))


def _verdicts(model: Model, sides: dict[str, Side], fixed: dict[str, Any]) -> list[list[str]]:
    """A row of verdicts for each value of the second parameter."""
    x_name, y_name = sides
    refusals: list[ModelError] = []

    def verdict(x: Formula, y: Formula) -> str:
        try:
            generator = compile_model(model, fixed | {x_name: x, y_name: y})
            return _VERDICTS[check_ergodicity(generator).stable]
        except (AccuracyError, LimitError):
            return "undecided"
        except ModelError as error:
            refusals.append(error)
            return "invalid"

    rows = [[verdict(x, y) for x in sides[x_name].values()] for y in sides[y_name].values()]
    if len(refusals) == sum(map(len, rows)):  # the fault is in the model, and not in a point
        raise refusals[-1]
    return rows
