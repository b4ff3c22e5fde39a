"""Pictures of computed results: a joint stationary law as a heat map, and a sweep as curves.

`heat_map` adds up the stationary probabilities of the states by the values of two integer
expressions, such as the orbit size and the number of busy servers, and colours them on a log scale.
`curves` draws columns of the table that `sweep` returns against one swept parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from markovspec.analyses.results.averages import Averages, equilibrium_of, weighted_states
from markovspec.compiler.levels.structure import whole_values
from markovspec.core.model import CoreInstance
from markovspec.errors import ModelError, unknown
from markovspec.language.expressions import Formula, is_array
from markovspec.support.display import spell
from markovspec.support.drawing import axes, draw_curves, label_axes, whole_ticks
from markovspec.support.guards import within_memory
from markovspec_backends import Array, lazy_import

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_MOST_CELLS = 2000  # along one side of a heat map; more than a screen has pixels
_ALWAYS_SHOWN = 30  # a side that spans no more than this is drawn whole
_HIDDEN_TAIL = 1e-3  # the probability that is left out at each end of a longer side
_FAINTEST = 1e-5  # of the largest probability: the lower end of the scale of colours


@within_memory
def heat_map(
    result: Averages, x: Formula | None = None, y: Formula | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the joint stationary law of two integer expressions.

    Parameters
    ----------
    result : result of `stationary`, or of its `before` or `after`
    x, y : expression, optional
        By default the model's first two variables, an unbounded one first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If the model has one variable only, or an expression is not an integer.

    Examples
    --------
    >>> import markovspec as ms
    >>> ax = ms.plots.heat_map(ms.stationary(ms.example("mmc_retrial")))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('n', 'j')
    """
    if not isinstance(result, Averages):
        raise ModelError("a heat map needs the result of markovspec.stationary.")
    instance = equilibrium_of(result).instance
    sides = _two_sides(instance, x, y)
    states, weights = weighted_states(result)
    probabilities = np.array(weights, dtype=float)
    coordinates = [
        whole_values(instance, instance.read(side, "heat map"), states, "heat map")
        for side in sides
    ]
    edges = [_cell_edges(values, probabilities) for values in coordinates]
    masses = np.histogram2d(coordinates[0], coordinates[1], bins=edges, weights=probabilities)[0]
    ax = axes(ax)
    with lazy_import:
        from matplotlib.colors import LogNorm

    faintest = max(masses[masses > 0].min() / 2, masses.max() * _FAINTEST)
    scale = LogNorm(faintest, masses.max())
    mesh = ax.pcolormesh(*edges, masses.T, norm=scale, cmap="YlGnBu", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="probability", extend="min")
    label_axes(ax, *map(str, sides))
    whole_ticks(ax.xaxis, ax.yaxis)
    return ax


def _two_sides(instance: CoreInstance, x: Formula | None, y: Formula | None) -> list[Formula]:
    """x and y, with a variable of the model for each that is not given."""

    def is_bounded(variable: str) -> bool:
        return instance.high[instance.names.index(variable)] is not None

    unbounded_first = sorted(instance.user.variables, key=is_bounded)
    spare = [name for name in unbounded_first if name not in (str(x), str(y))]
    if (x is None) + (y is None) > len(spare):
        raise ModelError("a heat map needs two variables.\nFor one, plot its distribution.")
    return [spare.pop(0) if side is None else side for side in (x, y)]


def _cell_edges(values: Array, probabilities: Array) -> Array:
    """The edges of the cells along one side, halfway between integers. Thin tails are left out."""
    order = np.argsort(values)
    if np.ptp(values) > _ALWAYS_SHOWN:
        cumulative = np.cumsum(probabilities[order])
        low, high = values[order][np.searchsorted(cumulative, [_HIDDEN_TAIL, 1 - _HIDDEN_TAIL])]
    else:
        low, high = values[order][[0, -1]]
    width = (high - low) // _MOST_CELLS + 1
    return np.arange(low, high + width + 1, width) - 0.5


@within_memory
def curves(
    table: pandas.DataFrame,
    x: str,
    y: str | Sequence[str],
    *,
    by: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw results of a sweep against one of its parameters. Failed points leave gaps.

    Parameters
    ----------
    table : pandas.DataFrame
        What `sweep` returns.
    x : str
        The column for the horizontal axis.
    y : str or list of str
        The columns to draw.
    by : str or list of str, optional
        The other swept parameters. There is a curve for each combination of their values.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If a column is missing or is not of numbers, or a curve would have two points at one x.

    Examples
    --------
    >>> import markovspec as ms
    >>> table = ms.sweep(ms.example("mmc"), {"lambda": [1, 2], "c": [3, 4]})
    >>> len(ms.plots.curves(table, "lambda", "size", by="c").lines)
    2
    """
    if not hasattr(table, "groupby"):
        raise ModelError("curves needs the table that markovspec.sweep returns.")
    results = _column_names(y)
    parameters = _column_names(by)
    for name in (x, *results, *parameters):
        if name not in list(table.columns):
            raise ModelError(unknown("column", name, map(str, table.columns)))
    groups = table.groupby(parameters, sort=False) if parameters else [((), table)]
    lines = {}
    for group_values, rows in groups:
        if rows[x].duplicated().any():
            raise ModelError(
                f'several rows have the same "{x}".\nPass the other swept parameters as by=.'
            )
        setting = [
            f"{name} = {spell(value)}" for name, value in zip(parameters, group_values, strict=True)
        ]
        for name in results:
            needs_name = len(results) > 1 or not setting
            label = ", ".join([name, *setting] if needs_name else setting)
            try:
                lines[label] = (rows[x].to_numpy(float), rows[name].to_numpy(float))
            except (TypeError, ValueError):
                raise ModelError(f'"{x}" and "{name}" must both be columns of numbers.') from None
    ax = draw_curves(lines, x, results[0] if len(results) == 1 else "", ax)
    if table[x].dtype.kind == "i":
        whole_ticks(ax.xaxis)
    return ax


def _column_names(given: Any) -> list[str]:
    """One name, several or none, as a list."""
    if given is None:
        return []
    return list(given) if is_array(given) else [given]
