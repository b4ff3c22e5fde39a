"""Pictures of a model's Markov chain: its transition diagram, and the blocks of its generator.

In both, states are grouped by their *level*, such as the orbit size, as in a quasi-birth-and-death
process. A jump is blue if it lowers the level, grey if it keeps it, and red if it raises it.

`diagram` only draws. The states, the arrows with their rates as LaTeX, and their places come from
`symbolic/generator/diagram.py`, which also writes the same diagram in TikZ. `blocks` marks the
entries of the generator that are not zero, which shows its band or block-Hessenberg form.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from markovspec.compiler.driver import compile_model
from markovspec.language.expressions import Values
from markovspec.language.model import Model
from markovspec.support.drawing import axes, label_axes, legend, write_literally
from markovspec.support.guards import within_memory
from markovspec_backends import Array, lazy_import

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

    from markovspec.symbolic.generator.diagram import Arrow, Diagram

# By the sign of the change of level.
_COLOURS = {-1: "C0", 0: "0.35", 1: "C3"}
_DIRECTIONS = {-1: "down", 0: "within a level", 1: "up"}

_STATE_BOX = {"boxstyle": "round,pad=0.35", "facecolor": "#eef2f7", "edgecolor": "0.4"}
_RATE_BOX = {"boxstyle": "round,pad=0.1", "facecolor": "white", "edgecolor": "none"}
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}
_LARGEST_FIGURE = 20  # inches

_DEFAULT_LEVELS = 5  # above the start, of an infinite generator
_MOST_DIVIDED_LEVELS = 50  # with more, the lines between blocks would hide the entries
_MOST_TICKS = 12
_PIXELS = 400  # along a side of the generator; a mark is never smaller than one


@within_memory
def diagram(
    model: Model, values: Values = None, *, levels: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the transition diagram, with formulas for the rates.

    Parameters
    ----------
    model : Model
    values : dict, optional
        Parameters to replace by numbers. The others stay symbols, unless they shape the chain, as
        a number of servers does.
    levels : int, optional
        The last level to draw. By default the first levels are drawn, and a general level n.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    LimitError
        If the diagram would have more than 150 states.

    Examples
    --------
    >>> import markovspec as ms
    >>> ax = ms.plots.diagram(ms.example("mmc_retrial"), {"c": 1}, levels=1)
    >>> [text.get_text() for text in ax.texts[:4]]
    ['$0, 0$', '$0, 1$', '$1, 0$', '$1, 1$']
    """
    with lazy_import:
        from markovspec.symbolic.generator.diagram import diagram_of, spaced
        from markovspec.symbolic.generator.generator import blocks_of, generator

    layout = diagram_of(blocks_of(generator(model, values)), levels)
    column_places = spaced(layout.columns)
    centres = np.array([(column_places[node.column], node.row) for node in layout.nodes], float)
    width = column_places[-1] + 1
    height = centres[:, 1].max() + 1
    inches = (min(1.6 * width + 0.4, _LARGEST_FIGURE), min(height + 0.9, _LARGEST_FIGURE))
    ax = axes(ax, inches)
    ax.set(xlim=(-0.5, width - 0.5), ylim=(-0.5, height - 0.5), yticks=[])
    ax.spines["left"].set_visible(False)
    _label_levels(ax, layout, column_places)
    boxes = [
        _formula_at(ax, centre, node.label, bbox=_STATE_BOX, size=9, zorder=4).get_bbox_patch()
        for centre, node in zip(centres, layout.nodes, strict=True)
    ]
    for place, level in zip(column_places, layout.columns, strict=True):
        if not level:  # here levels are left out
            _formula_at(ax, (place, (height - 1) / 2), r"\cdots")
    figure: Any = ax.figure
    figure.draw_without_rendering()  # the layout fixes the scale, on which the bends depend
    for arrow in layout.arrows:
        _draw_arrow(ax, arrow, centres, boxes)
    return ax


def _label_levels(ax: Axes, layout: Diagram, column_places: list[float]) -> None:
    """Write its level under each column of states, and the caption under those."""
    columns = zip(column_places, layout.columns, strict=True)
    ticks = {place: f"${level}$" for place, level in columns if level}
    ax.set_xticks(list(ticks), [_readable(tick) for tick in ticks.values()], usetex=False)
    ax.set_xlabel("\n".join(map(_readable, layout.caption)), usetex=False)


def _draw_arrow(ax: Axes, arrow: Arrow, centres: Array, boxes: list[Any]) -> None:
    """An arc from the box of one state to that of another, with its rate on it."""
    with lazy_import:
        from matplotlib.patches import ConnectionPatch

    source = centres[arrow.source]
    target = centres[arrow.target]
    step = target - source
    colour = _COLOURS[int(np.sign(step[0]))]
    curvature = arrow.bend / 100  # about as much as TikZ bends by so many degrees
    arc = ConnectionPatch(
        source,
        target,
        "data",
        arrowstyle="-|>",
        connectionstyle=f"arc3,rad={curvature}",
        color=colour,
        patchA=boxes[arrow.source],
        patchB=boxes[arrow.target],
        shrinkA=1,
        shrinkB=1,
        zorder=2,
    )
    ax.add_artist(arc)
    # The arc is a quadratic Bézier curve. Its control point lies to the side of the middle, at a
    # right angle on the screen, whose units differ from those of the data.
    pixels_per_unit = np.ptp(ax.transData.transform([(0, 0), (1, 1)]), axis=0)
    across, up = step * pixels_per_unit
    sideways = curvature * np.array([up, -across]) / pixels_per_unit
    label_place = source + arrow.share * step + 2 * arrow.share * (1 - arrow.share) * sideways
    _formula_at(ax, label_place, arrow.label, color=colour, bbox=_RATE_BOX, size=8)


def _formula_at(ax: Axes, place: Any, latex: str, **style: Any) -> Text:
    """Set a formula by matplotlib's own means; if it cannot, show the LaTeX as it is written."""
    formula = f"${latex}$"
    text = ax.text(place[0], place[1], formula, usetex=False, **_CENTRED, **style)
    if _readable(formula) != formula:
        write_literally(text, latex)
    return text


def _readable(line: str) -> str:
    """A line with formulas between dollar signs, which are escaped if matplotlib cannot set it."""
    with lazy_import:
        from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(line)
    except ValueError:
        return line.replace("$", r"\$")
    return line


@within_memory
def blocks(
    model: Model, values: Values = None, *, levels: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw where the generator is not zero, with lines between its blocks.

    Parameters
    ----------
    model : Model
    values : dict, optional
        Values of parameters, in place of their defaults.
    levels : int, optional
        The last level. By default a finite generator is drawn whole, and an infinite one up to
        five levels above the start.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If a clock is not of phase type, so that there is no generator.

    Examples
    --------
    >>> import markovspec as ms
    >>> ms.plots.blocks(ms.example("mmc_retrial")).get_ylabel()
    'from level n'
    """
    generator = compile_model(model, values)
    if levels is None and generator.open:
        levels = _DEFAULT_LEVELS + sum(generator.instance.start[place] for place in generator.open)
    truncated = generator.matrix(levels)
    size = len(truncated.levels)
    ax = axes(ax, (5, 5.2))
    marks = _mark_entries(ax, truncated.matrix.tocoo(), truncated.levels)
    _divide_into_levels(ax, truncated.levels)
    ax.set(xlim=(-0.5, size - 0.5), ylim=(size - 0.5, -0.5), aspect="equal")
    ax.spines[:].set_visible(True)
    label_axes(ax, f"to level {truncated.level}", f"from level {truncated.level}")
    directions = list(_DIRECTIONS.values())
    legend(ax, marks, directions, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax


def _mark_entries(ax: Axes, entries: Any, level_of_state: Array) -> list[Any]:
    """Draw a square for each entry of a sparse matrix. Returns a collection for each direction."""
    with lazy_import:
        from matplotlib.collections import PolyCollection

    direction = np.sign(level_of_state[entries.col] - level_of_state[entries.row])
    side = max(0.9, len(level_of_state) / _PIXELS)
    corners = side / 2 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    centres = np.column_stack([entries.col, entries.row])
    collections = []
    for sign, colour in _COLOURS.items():
        squares: Any = centres[(direction == sign) & (entries.data != 0)][:, None] + corners
        collections.append(PolyCollection(squares, facecolors=colour, linewidths=0))
        ax.add_collection(collections[-1])
    return collections


def _divide_into_levels(ax: Axes, level_of_state: Array) -> None:
    """Draw lines between the blocks, and write each level at the middle of its states."""
    levels, first_states, counts = np.unique(level_of_state, return_index=True, return_counts=True)
    if len(levels) <= _MOST_DIVIDED_LEVELS:
        for draw_lines in (ax.hlines, ax.vlines):
            end = len(level_of_state) - 0.5
            draw_lines(first_states[1:] - 0.5, -0.5, end, color="0.8", linewidth=0.6)
    labelled = slice(None, None, len(levels) // _MOST_TICKS + 1)
    middles = first_states + (counts - 1) / 2
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(middles[labelled], list(map(str, levels[labelled])))
