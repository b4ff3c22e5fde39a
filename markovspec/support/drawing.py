"""Plain arrays drawn with matplotlib, which is imported on first use."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from markovspec.errors import MarkovSpecError, ModelError, describe, shorten, unknown
from markovspec_backends import lazy_import

from .files import output_file, read_path

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name is never a formula


def _require_matplotlib() -> None:
    try:
        with lazy_import:
            import matplotlib.axes  # noqa: F401
    except ImportError:
        raise MarkovSpecError(
            "Plots need matplotlib.\nInstall it with: pip install matplotlib"
        ) from None


def axes(ax: Any, size: tuple[float, float] = (6, 3.8)) -> Any:
    """`ax`, or the axes of a new figure."""
    _require_matplotlib()
    with lazy_import:
        from matplotlib.axes import Axes

    if ax is None:
        with lazy_import:
            from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, Axes):
        raise ModelError(f"ax must be matplotlib axes, but is {describe(ax)}.")
    return ax


def label_axes(ax: Any, xlabel: str, ylabel: str) -> None:
    ax.set_xlabel(xlabel, **LITERAL)
    ax.set_ylabel(ylabel, **LITERAL)


def whole_ticks(*axis: Any) -> None:
    with lazy_import:
        from matplotlib.ticker import MaxNLocator

    for one in axis:
        one.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def legend(ax: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    # The texts are set afterwards, because matplotlib drops labels that begin with "_".
    box = ax.legend(handles, ["label"] * len(labels), frameon=False, **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)


def draw_masses(values: Any, masses: Any, label: str, ax: Any, log: bool) -> Any:
    """A mass function. On a linear scale, the ends that would not show are left out."""
    ax, values, masses = axes(ax), np.asarray(values), np.asarray(masses, dtype=float)
    seen = np.flatnonzero(masses > (0 if log else 1e-3 * masses.max(initial=0)))
    if len(seen) and (log or len(values) > 30):
        rest = np.cumsum(masses[::-1])[::-1]
        shown = seen if log else slice(seen[0], max(seen[-1], np.sum(rest > 1e-2) - 1) + 1)
        values, masses = values[shown], masses[shown]
    if log:
        ax.plot(values, masses, "o" if len(values) <= 100 else "-", markersize=3)
        ax.set_yscale("log")
    elif len(values) <= 100:
        ax.bar(values, masses, width=0.8)
    else:
        edges = np.column_stack([values - 0.5, values + 0.5]).ravel()
        ax.stairs(np.column_stack([masses, 0 * masses]).ravel()[:-1], edges, fill=True)
    label_axes(ax, label, "probability")
    whole_ticks(ax.xaxis)
    return ax


def draw_curves(curves: Mapping[str, tuple[Any, Any]], xlabel: str, ylabel: str, ax: Any) -> Any:
    """A line for each name. It has a gap where a value is not finite."""
    ax = axes(ax)
    for name, (x, y) in curves.items():
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        order = np.argsort(x, kind="stable")
        marker = "o" if len(x) <= 25 else ""
        ax.plot(x[order], y[order], marker=marker, markersize=3.5, label=name, gid="curve")
    lines = [line for line in ax.get_lines() if line.get_gid() or line.get_label()[:1] != "_"]
    label_axes(ax, xlabel, ylabel or (lines[0].get_label() if len(lines) == 1 else ""))
    if len(lines) > 1:
        legend(ax, lines, [line.get_label() for line in lines])
    ax.grid(True, alpha=0.25)
    return ax


def picture_format(path: object) -> str:
    """The format that the suffix of `path` names."""
    _require_matplotlib()
    with lazy_import:
        from matplotlib.backend_bases import FigureCanvasBase

    suffix = read_path(path).suffix.lower()
    known = [f".{kind}" for kind in FigureCanvasBase.get_supported_filetypes()]
    if suffix not in known:
        raise ModelError(unknown("picture format", suffix, known))
    return suffix[1:]


def save(ax: Any, path: object) -> None:
    """Write the figure of `ax`, whole or not at all."""
    kind = picture_format(path)
    with output_file(path) as file:
        try:
            ax.figure.savefig(file, format=kind, dpi=150)
        except (RuntimeError, ValueError) as error:  # some formats need a program, such as TeX
            reason = shorten(str(error).partition("\n")[0].rstrip("."), 200)
            raise MarkovSpecError(
                f"matplotlib cannot write a .{kind} file here: {reason}.\n"
                "Install what it needs, or name a .pdf, .svg or .png file."
            ) from None
