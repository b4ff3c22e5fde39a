"""Results as short tables: plain text in a terminal, HTML in a notebook."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from markovspec_backends import lazy_import

Rows = Sequence[Sequence[str]]
WIDTH = 96


def spell(value: object, digits: int | None = None) -> str:
    """A number with `digits` significant digits, or with the ten that floats are good for."""
    if isinstance(value, float):
        return f"{value:.{digits or 10}g}"
    if hasattr(value, "_mpf_"):
        with lazy_import:
            import mpmath

        return str(mpmath.nstr(value, digits or 15))
    return str(value)


def text_table(header: Sequence[str], rows: Rows) -> str:
    lines = [header, *rows] if header else rows
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def paragraphs_of(parts: Iterable[str]) -> str:
    """The parts with blank lines between them. One that is a single line is wrapped."""
    return "\n\n".join(
        part if "\n" in part else textwrap.fill(part, WIDTH, break_on_hyphens=False)
        for part in parts
        if part
    )


class Tabular(ABC):
    """A result that shows as a table with a note under it."""

    @abstractmethod
    def _table(self) -> tuple[Sequence[str], Rows, str]:
        """The header, the rows and the note."""

    def __repr__(self) -> str:
        header, rows, note = self._table()
        return "\n\n".join(filter(None, (text_table(header, rows) if rows else "", note)))

    def _repr_html_(self) -> str:
        header, rows, note = self._table()

        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = line("th", header) + "".join(line("td", row) for row in rows)
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<table>{body}</table><p>{html.escape(note)}</p></div>"
        )


def wide_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table; or, if that is too wide, a paragraph for each row."""
    table = text_table(header, rows)
    if max(map(len, table.splitlines())) <= WIDTH:
        return table
    return "\n".join(
        "\n    ".join([f"{row[0]}:", *map(" = ".join, zip(header[1:], row[1:], strict=True))])
        for row in rows
    )
