"""Draws plain arrays with matplotlib: mass functions and curves, with their labels and legends.

The `plot` methods of results and the functions of `markovspec.plots` compute the numbers, and
leave the drawing to this file. matplotlib is optional and slow to load, so it is imported on first
use. Labels are shown as they are written, since they may be names from a model file.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from markovspec.errors import MarkovSpecError, ModelError, describe, shorten, unknown
from markovspec_backends import Array, lazy_import

from .files import output_file, read_path

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.text import Text

_ALWAYS_SHOWN = 30  # a mass function with no more values than this is drawn whole
_MOST_BARS = 100  # more bars or dots than this would merge, so an outline is drawn
_MOST_MARKERS = 25  # a curve through more points is drawn without dots
_VISIBLE_HEIGHT = 1e-3  # of the highest bar: a lower one is less than a pixel high
_NEGLIGIBLE_TAIL = 1e-2  # the probability that may be left out on the right


def _require_matplotlib() -> None:
    try:
        with lazy_import:
            import matplotlib.axes  # noqa: F401
    except ImportError:
        raise MarkovSpecError(
            "Plots need matplotlib.\nInstall it with: pip install matplotlib"
        ) from None


def axes(ax: Axes | None, size: tuple[float, float] = (6, 3.8)) -> Axes:
    """`ax` itself, or else the axes of a new figure of this size in inches."""
    _require_matplotlib()
    with lazy_import:
        from matplotlib.axes import Axes

    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise ModelError(f"ax must be matplotlib axes, but is {describe(ax)}.")
    with lazy_import:
        from matplotlib import pyplot

    _, new_axes = pyplot.subplots(figsize=size, layout="constrained")
    new_axes.spines[["top", "right"]].set_visible(False)
    return new_axes


def write_literally(text: Text, words: str) -> None:
    """Let a text of a figure show these words, and not read them as a formula or as TeX."""
    with lazy_import:
        from .literal_text import set_literal

    set_literal(text, words)


def label_axes(ax: Axes, xlabel: str, ylabel: str) -> None:
    write_literally(ax.set_xlabel(""), xlabel)
    write_literally(ax.set_ylabel(""), ylabel)


def whole_ticks(*axes_of_integers: Axis) -> None:
    """Put the ticks of each of these x or y axes at whole numbers."""
    with lazy_import:
        from matplotlib.ticker import MaxNLocator

    for axis in axes_of_integers:
        locator = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
        axis.set_major_locator(locator)


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], **options: Any) -> None:
    """Add a legend without a frame. The options are matplotlib's."""
    # The texts are set afterwards, because matplotlib drops labels that begin with "_".
    box = ax.legend(handles, ["label"] * len(labels), frameon=False, **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        write_literally(text, label)


def draw_masses(
    values: ArrayLike, masses: ArrayLike, label: str, ax: Axes | None, log: bool
) -> Axes:
    """Draw the mass function P(X = values[i]) = masses[i], and return the axes.

    `label` names X, and `log` asks for a logarithmic scale of probability.
    """
    ax = axes(ax)
    heights = np.asarray(masses, dtype=float)
    shown = _visible_masses(heights, log)
    heights = heights[shown]
    places = np.asarray(values)[shown]
    is_short = len(places) <= _MOST_BARS
    if log:
        ax.plot(places, heights, "o" if is_short else "-", markersize=3)
        ax.set_yscale("log")
    elif is_short:
        ax.bar(places, heights, width=0.8)
    else:  # a step of width 1 at each value, and one of height 0 from there to the next value
        edges = np.column_stack([places - 0.5, places + 0.5]).ravel()
        steps = np.column_stack([heights, np.zeros_like(heights)]).ravel()[:-1]
        ax.stairs(steps, edges, fill=True)
    label_axes(ax, label, "probability")
    whole_ticks(ax.xaxis)
    return ax


def _visible_masses(masses: Array, log: bool) -> Array | slice:
    """Which masses to draw: on a log scale all but zeros, otherwise all but the flat ends."""
    least = 0 if log else _VISIBLE_HEIGHT * masses.max(initial=0)
    visible = np.flatnonzero(masses > least)
    if len(visible) == 0:
        return slice(None)
    if log:
        return visible
    if len(masses) <= _ALWAYS_SHOWN:
        return slice(None)
    tails = np.cumsum(masses[::-1])[::-1]
    end = max(visible[-1] + 1, np.sum(tails > _NEGLIGIBLE_TAIL))
    return slice(visible[0], end)


def draw_curves(
    curves: Mapping[str, tuple[Any, Any]], xlabel: str, ylabel: str, ax: Axes | None
) -> Axes:
    """Draw a line through the points (xs, ys) of each name, and return the axes.

    A line has a gap where a value is not finite. If the axes then hold several lines, they get a
    legend. If they hold one, its name stands in for an empty `ylabel`.
    """
    ax = axes(ax)
    for name, (xs, ys) in curves.items():
        abscissas = np.asarray(xs, dtype=float)
        ordinates = np.asarray(ys, dtype=float)
        order = np.argsort(abscissas, kind="stable")
        marker = "o" if len(order) <= _MOST_MARKERS else ""
        style: dict[str, Any] = {"marker": marker, "markersize": 3.5, "gid": "curve"}
        ax.plot(abscissas[order], ordinates[order], label=name, **style)
    # The user's own lines count too, unless they have no label, which matplotlib marks with "_".
    lines = [line for line in ax.get_lines() if line.get_gid() or str(line.get_label())[:1] != "_"]
    names = [str(line.get_label()) for line in lines]
    if len(lines) == 1 and not ylabel:
        ylabel = names[0]
    label_axes(ax, xlabel, ylabel)
    if len(lines) > 1:
        legend(ax, lines, names)
    ax.grid(True, alpha=0.25)
    return ax


def picture_format(path: str | os.PathLike[str]) -> str:
    """The format that the suffix of `path` names, such as "png"."""
    _require_matplotlib()
    with lazy_import:
        from matplotlib.backend_bases import FigureCanvasBase

    suffix = read_path(path).suffix.lower()
    known = [f".{kind}" for kind in FigureCanvasBase.get_supported_filetypes()]
    if suffix not in known:
        raise ModelError(unknown("picture format", suffix, known))
    return suffix[1:]


def save(ax: Axes, path: str | os.PathLike[str]) -> None:
    """Write the figure of `ax`, whole or not at all."""
    kind = picture_format(path)
    figure: Any = ax.figure
    with output_file(path) as file:
        try:
            figure.savefig(file, format=kind, dpi=150)
        except (RuntimeError, ValueError) as error:  # some formats need a program, such as TeX
            reason = shorten(str(error).partition("\n")[0].rstrip("."), 200)
            raise MarkovSpecError(
                f"matplotlib cannot write a .{kind} file here: {reason}.\n"
                "Install what it needs, or name a .pdf, .svg or .png file."
            ) from None
