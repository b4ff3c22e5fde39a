"""Shows results as short tables: plain text in a terminal, and HTML in a notebook.

`spell` writes one number of any kind: a float, an mpmath number, or an exact one of any length.
A class of results inherits from `Tabular` and says what its rows are; `repr` and Jupyter then show
them. Names of measures come from model files, so they are shown as text and never obeyed: not as
HTML, not as a formula, and not as a control character of the terminal.
"""

import html
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from markovspec_backends import lazy_import

from .guards import Guarded, long_integers

Rows = Sequence[Sequence[str]]
WIDTH = 96  # characters in a line of text
_FLOAT_DIGITS = 10  # the significant digits that results in floats are promised to have
_MPMATH_DIGITS = 15  # what mpmath itself shows by default
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def spell(value: object, digits: int | None = None) -> str:
    """A number as text: with `digits` significant digits if it is rounded, in full if exact."""
    if isinstance(value, float):
        return f"{value:.{digits or _FLOAT_DIGITS}g}"
    if hasattr(value, "_mpf_"):
        with lazy_import:
            import mpmath

        return str(mpmath.nstr(value, digits or _MPMATH_DIGITS))
    try:
        return str(value)
    except ValueError:  # it holds an integer of thousands of digits
        with long_integers:
            return str(value)


def on_one_line(text: str) -> str:
    r"""The text with each control character written as its escape, such as \r."""
    return _CONTROL_CHARACTER.sub(lambda match: ascii(match[0]).strip("'"), text)


def text_table(header: Sequence[str], rows: Rows) -> str:
    """Columns that are aligned on the left, with one line for each row. The header may be empty."""
    lines = [list(map(on_one_line, row)) for row in ([header, *rows] if header else rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def wide_table(header: Sequence[str], rows: Rows) -> str:
    """A table; or, if that is too wide, a paragraph for each row with a line for each cell."""
    table = text_table(header, rows)
    if max(map(len, table.splitlines())) <= WIDTH:
        return table
    lines = []
    for title, *cells in rows:
        lines.append(f"{title}:")
        lines += [f"    {name} = {cell}" for name, cell in zip(header[1:], cells, strict=True)]
    return "\n".join(map(on_one_line, lines))


def paragraphs_of(parts: Iterable[str]) -> str:
    """The parts with blank lines between them. One that is a single line is wrapped."""
    return "\n\n".join(
        part if "\n" in part else textwrap.fill(part, WIDTH, break_on_hyphens=False)
        for part in parts
        if part
    )


class Tabular(Guarded, ABC):
    """A result that shows as a table with a note under it."""

    @abstractmethod
    def _table(self) -> tuple[Sequence[str], Rows, str]:
        """The header, the rows and the note. Each may be empty."""

    def __repr__(self) -> str:
        header, rows, note = self._table()
        table = text_table(header, rows) if rows else ""
        return "\n\n".join(part for part in (table, note) if part)

    def _repr_html_(self) -> str:
        header, rows, note = self._table()
        body = _html_row("th", header) + "".join(_html_row("td", row) for row in rows)
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<table>{body}</table><p>{html.escape(note)}</p></div>"
        )


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
