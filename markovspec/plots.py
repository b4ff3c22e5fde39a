"""Pictures of models and of their results. Each function takes `ax=` and returns the axes."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from markovspec.analyses.results.averages import Averages, equilibrium_of, weighted_states
from markovspec.compiler.driver import compile_model
from markovspec.compiler.levels.structure import whole_values
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.language.declaration import read_mapping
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
from markovspec.language.instance import with_values
from markovspec.language.model import Model, declaration_of
from markovspec_backends import lazy_import

from .errors import AccuracyError, LimitError, ModelError, unknown
from .support.display import spell
from .support.drawing import axes, draw_curves, label_axes, legend, whole_ticks

__all__ = ["blocks", "curves", "diagram", "heat_map", "stable_region"]

_MOST_CELLS = 2000  # along one side of a heat map


def heat_map(
    result: Averages, x: Formula | None = None, y: Formula | None = None, *, ax: Any = None
) -> Any:
    """The joint stationary law of two integer expressions: by default, a level and a phase."""
    if not isinstance(result, Averages):
        raise ModelError("a heat map needs the result of markovspec.stationary.")
    instance = equilibrium_of(result).instance
    names = sorted(
        instance.declared.shown, key=lambda n: instance.high[instance.names.index(n)] is not None
    )
    spare = [name for name in names if name not in (str(x), str(y))]
    if (x is None) + (y is None) > len(spare):
        raise ModelError("a heat map needs two variables.\nFor one, plot its distribution.")
    chosen = [spare.pop(0) if side is None else side for side in (x, y)]
    states, weights = weighted_states(result)
    weights, edges, places = np.array(weights, dtype=float), [], []
    for side in chosen:
        found = whole_values(instance, instance.read(side, "heat map"), states, "heat map")
        order = np.argsort(found)
        share = np.searchsorted(np.cumsum(weights[order]), [1e-3, 1 - 1e-3])
        low, high = found[order][share if np.ptp(found) > 30 else [0, -1]]
        width = (high - low) // _MOST_CELLS + 1
        edges.append(np.arange(low, high + width + 1, width) - 0.5)
        places.append(found)
    mass = np.histogram2d(places[0], places[1], bins=edges, weights=weights)[0]
    ax = axes(ax)
    with lazy_import:
        from matplotlib.colors import LogNorm

    scale = LogNorm(max(mass[mass > 0].min() / 2, mass.max() * 1e-5), mass.max())
    mesh = ax.pcolormesh(*edges, mass.T, norm=scale, cmap="YlGnBu", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="probability", extend="min")
    label_axes(ax, *map(str, chosen))
    whole_ticks(ax.xaxis, ax.yaxis)
    return ax


def curves(table: Any, x: str, y: Any, *, by: Any = None, ax: Any = None) -> Any:
    """The columns `y` of a sweep against `x`, with a curve for each value of the columns `by`."""
    if not hasattr(table, "groupby"):
        raise ModelError("curves needs the table that markovspec.sweep returns.")
    shown, groups = ([*c] if is_array(c) else [] if c is None else [c] for c in (y, by))
    for name in (x, *shown, *groups):
        if name not in list(table.columns):
            raise ModelError(unknown("column", name, map(str, table.columns)))
    lines = {}
    for key, part in table.groupby(groups, sort=False) if groups else [((), table)]:
        if part[x].duplicated().any():
            raise ModelError(
                f'several rows have the same "{x}".\nPass the other swept parameters as by=.'
            )
        where = [f"{name} = {spell(value)}" for name, value in zip(groups, key, strict=True)]
        for name in shown:
            label = ", ".join(([name] if len(shown) > 1 or not where else []) + where)
            try:
                lines[label] = part[x].to_numpy(float), part[name].to_numpy(float)
            except (TypeError, ValueError):
                raise ModelError(f'"{x}" and "{name}" must both be columns of numbers.') from None
    ax = draw_curves(lines, x, shown[0] if len(shown) == 1 else "", ax)
    if table[x].dtype.kind == "i":
        whole_ticks(ax.xaxis)
    return ax


def diagram(
    model: Model, values: Values = None, *, levels: int | None = None, ax: Any = None
) -> Any:
    """The transition diagram: the first levels and a general one, or else those up to the level
    `levels`. Parameters stay symbols, except those in `values` and those that shape the chain."""
    with lazy_import:
        from matplotlib.patches import ConnectionPatch

        from markovspec.symbolic.generator import diagram as drawing
        from markovspec.symbolic.generator.generator import blocks_of, generator

    found = drawing.diagram_of(blocks_of(generator(model, values)), levels)
    places = drawing.spaced(found.columns)
    spots = np.array([(places[node.column], node.row) for node in found.nodes], dtype=float)
    width, height = places[-1] + 1, spots[:, 1].max() + 1
    ax = axes(ax, (min(1.6 * width + 0.4, 20), min(1.0 * height + 0.9, 20)))
    ax.set(xlim=(-0.5, width - 0.5), ylim=(-0.5, height - 0.5), yticks=[])
    ax.spines["left"].set_visible(False)
    heads = {place: _math(head) for place, head in zip(places, found.columns, strict=True) if head}
    ax.set_xticks(list(heads), list(heads.values()))
    ax.set_xlabel("\n".join([found.caption[0], *(_math(x.strip("$")) for x in found.caption[1:])]))
    node = {"boxstyle": "round,pad=0.35", "facecolor": "#eef2f7", "edgecolor": "0.4"}
    blank = {"boxstyle": "round,pad=0.1", "facecolor": "white", "edgecolor": "none"}
    centred = {"ha": "center", "va": "center"}
    boxes = [
        ax.text(*spot, _math(own.label), bbox=node, size=9, zorder=4, **centred).get_bbox_patch()
        for spot, own in zip(spots, found.nodes, strict=True)
    ]
    for place in set(places) - heads.keys():
        ax.text(place, (height - 1) / 2, r"$\cdots$", **centred)
    ax.figure.draw_without_rendering()  # the layout fixes the scale, on which the bends depend
    scale = np.ptp(ax.transData.transform([(0, 0), (1, 1)]), axis=0)
    for i, j, label, angle, share in found.arrows:
        step, bend = spots[j] - spots[i], angle / 100
        across, colour = step * scale, ("C0", "0.35", "C3")[int(np.sign(step[0])) + 1]
        style: Any = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "color": colour}
        ends: Any = {"patchA": boxes[i], "patchB": boxes[j], "shrinkA": 1, "shrinkB": 1}
        ax.add_artist(ConnectionPatch(spots[i], spots[j], "data", zorder=2, **ends, **style))
        middle = (
            spots[i]
            + share * step
            + 2 * share * (1 - share) * bend * np.array([across[1], -across[0]]) / scale
        )
        ax.text(*middle, _math(label), color=colour, bbox=blank, size=8, **centred)
    return ax


def _math(latex: str) -> str:
    """As matplotlib's math text if it can read that, and otherwise as it is written."""
    with lazy_import:
        from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(f"${latex}$")
    except ValueError:
        return latex
    return f"${latex}$"


def blocks(
    model: Model, values: Values = None, *, levels: int | None = None, ax: Any = None
) -> Any:
    """Where the generator, cut at a level, is not zero. Lines divide it into its blocks."""
    space = compile_model(model, values)
    if levels is None and space.open:
        levels = 5 + sum(space.instance.start[place] for place in space.open)
    found = space.matrix(levels)
    ax, entries, size = axes(ax, (5, 5.2)), found.matrix.tocoo(), len(found.levels)
    change = np.sign(found.levels[entries.col] - found.levels[entries.row])
    kinds = {"down": (-1, "C0"), "within a level": (0, "0.35"), "up": (1, "C3")}
    with lazy_import:
        from matplotlib.collections import PolyCollection

    square = 0.5 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * max(0.9, size / 400)
    handles = []
    for sign, colour in kinds.values():
        centres = np.column_stack([entries.col, entries.row])[
            (change == sign) & (entries.data != 0)
        ]
        cells: Any = centres[:, None] + square
        handles.append(ax.add_collection(PolyCollection(cells, facecolors=colour, linewidths=0)))
    names, first, counts = np.unique(found.levels, return_index=True, return_counts=True)
    if len(names) <= 50:
        for draw in (ax.hlines, ax.vlines):
            draw(first[1:] - 0.5, -0.5, size - 0.5, color="0.8", linewidth=0.6)
    every = slice(None, None, len(names) // 12 + 1)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks((first + (counts - 1) / 2)[every], list(map(str, names[every])))
    ax.set(xlim=(-0.5, size - 0.5), ylim=(size - 0.5, -0.5), aspect="equal")
    ax.spines[:].set_visible(True)
    label_axes(ax, f"to level {found.level}", f"from level {found.level}")
    legend(ax, handles, list(kinds), loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax


_REGIONS = {"stable": "#8fc1e3", "unstable": "#f6d5c3", "undecided": "0.6", "invalid": "0.93"}


def stable_region(
    model: Model, grid: Mapping[Any, Any], values: Values = None, *, ax: Any = None
) -> Any:
    """The verdict on stability at each point of a grid over two parameters."""
    declared, fixed = declaration_of(model), read_mapping(values, "values")
    sides = read_mapping(grid, "grid")
    if len(sides) != 2 or not all(is_array(side) and len(side) > 1 for side in sides.values()):
        raise ModelError("the grid must give two parameters, each with a list of several values.")
    if twice := [name for name in sides if name in fixed]:
        raise ModelError(f'"{twice[0]}" is both varied and given one value.\nDrop one of the two.')
    with_values(declared, fixed | {name: next(iter(side)) for name, side in sides.items()})
    numbers = [dict(sorted({_place(v): v for v in items(side)}.items())) for side in sides.values()]
    ax, verdicts = axes(ax), []
    for point in itertools.product(*(side.values() for side in numbers)):
        try:
            space = compile_model(model, fixed | dict(zip(sides, point, strict=True)))
            verdicts.append([True, False, None].index(check_ergodicity(space).stable))
        except (AccuracyError, LimitError):
            verdicts.append(2)
        except ModelError as error:
            verdicts.append(3)
            refusal = error
    if set(verdicts) == {3}:
        raise refusal
    with lazy_import:
        from matplotlib.colors import ListedColormap
        from matplotlib.patches import Patch

    cells = np.reshape(verdicts, list(map(len, numbers))).T
    colours = ListedColormap(list(_REGIONS.values()))
    ax.pcolormesh(*map(list, numbers), cells, cmap=colours, vmin=-0.5, vmax=3.5, shading="nearest")
    present = [name for number, name in enumerate(_REGIONS) if number in verdicts]
    patches = [Patch(color=_REGIONS[name]) for name in present]
    legend(ax, patches, present, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    label_axes(ax, *sides)
    for axis, side in zip((ax.xaxis, ax.yaxis), numbers, strict=True):
        if all(number.is_integer() for number in side):
            whole_ticks(axis)
    return ax


def _place(value: object) -> float:
    expr = to_value(value)
    if not isinstance(expr, Expr) or expr.names:
        raise ModelError(f'the grid must hold plain numbers, not "{expr}".')
    return to_float(evaluate(expr))
