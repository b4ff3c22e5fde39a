"""The text on both sides of a sweep: its axes as typed, and its table as CSV, text or LaTeX."""

from __future__ import annotations

import csv
import io
import math
import numbers
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from markovspec.errors import ModelError, shorten
from markovspec.language import notation
from markovspec.language.declaration import split_commas
from markovspec.language.expressions import is_rational, to_expr
from markovspec.support.display import spell, text_table
from markovspec.support.limits import require
from markovspec.support.precision import real_number
from markovspec_backends import lazy_import

if TYPE_CHECKING:
    import pandas

_FORMS = "Write a list as 1,4,6, integers as 1..10, or 20 even steps as 0.1:2:20."


def require_points(count: int) -> None:
    require("memory", 2000 * count, "A grid of this size")


def _rational(text: str, what: str) -> Fraction:
    value = real_number(text.strip(), what)
    if not is_rational(value):
        raise ModelError(f'{what} must be rational, but is "{shorten(text)}".\nWrite a decimal.')
    return Fraction(int(value.numerator), int(value.denominator))


def parse_axis(text: str) -> list[Any]:
    """Exact values from "1,4,6", "1..10" or "0.1:2:20". An item such as "2 * mu" stays text."""
    values: list[Any] = []
    for item in split_commas(text):
        steps, ends = item.split(":"), item.split("..")
        if not item.strip() or (len(steps), len(ends)) not in ((1, 1), (3, 1), (1, 2)):
            raise ModelError(f'cannot read the values "{shorten(text)}".\n{_FORMS}')
        if len(steps) == len(ends) == 1:
            expr = to_expr(item)
            values.append(_rational(item, "a value") if expr.op == "num" else item.strip())
            continue
        low, high = (_rational(end, "an end") for end in (steps if len(steps) == 3 else ends)[:2])
        count = _rational(steps[2], "the count") if len(steps) == 3 else high - low + 1
        if count.denominator > 1 or count < 1 + (low != high) or low.denominator > 1 < len(ends):
            raise ModelError(f'"{shorten(item)}" does not give a whole number of points.\n{_FORMS}')
        require_points(int(count))
        values += [low + (high - low) * k / max(int(count) - 1, 1) for k in range(int(count))]
    return [int(v) if isinstance(v, Fraction) and v.denominator == 1 else v for v in values]


def parse_grid(items: Iterable[str]) -> dict[str, list[Any]]:
    """The grid of a sweep from items such as "lambda=1,4,6" and "theta=0.1:2:20"."""
    grid: dict[str, list[Any]] = {}
    for item in items:
        name, sign, text = (part.strip() for part in item.partition("="))
        if not name or not sign:
            raise ModelError(f'cannot read "{shorten(item)}".\nWrite NAME=VALUES, as in c=1,4,6.')
        if name in grid:
            raise ModelError(f'"{name}" is swept twice.\nJoin its values with commas.')
        grid[name] = parse_axis(text)
    return grid


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) or hasattr(value, "_mpf_")


def _cell(value: object, digits: int | None, *, full: bool = False) -> str:
    with lazy_import:
        import pandas

    if value is None or value is pandas.NA or (isinstance(value, float) and math.isnan(value)):
        return ""
    if hasattr(value, "_mpf_"):
        return spell(value, digits or max(int(value._mpf_[3] * 0.30103), 15))
    if isinstance(value, float):
        return repr(float(value)) if full else spell(value, digits and min(digits, 15))
    return str(value)


def _rows(table: pandas.DataFrame) -> list[list[Any]]:
    return [list(row) for row in table.astype(object).itertuples(index=False, name=None)]


def _shown(table: pandas.DataFrame) -> pandas.DataFrame:
    """Without an empty last column, which is that of the reasons when no point has failed."""
    empty = len(table) and all(isinstance(v, str) and not v for v in table.iloc[:, -1])
    return table.iloc[:, :-1] if empty else table


def to_csv(table: pandas.DataFrame, digits: int | None = None) -> str:
    """Floats keep all their digits. Text that a spreadsheet would run gets a leading apostrophe."""

    def field(value: object) -> str:
        text = _cell(value, digits, full=True)
        return "'" + text if not _is_number(value) and re.match(r"\s*[=+\-@]", text) else text

    out = io.StringIO()
    lines = [list(table.columns), *_rows(table)]
    csv.writer(out, lineterminator="\n").writerows(map(field, line) for line in lines)
    return out.getvalue()


def to_text(table: pandas.DataFrame, digits: int | None = None) -> str:
    table = _shown(table)
    rows = [[" ".join(_cell(value, digits).split()) for value in row] for row in _rows(table)]
    return text_table(list(map(str, table.columns)), rows)


def to_latex(table: pandas.DataFrame, digits: int | None = None) -> str:
    """A tabular that needs amsmath."""

    def heading(name: str) -> str:
        is_symbol = re.fullmatch(r"\w+", name) and "mathit" not in notation.symbol(name)
        return f"${notation.symbol(name) if is_symbol else notation.escape(name) or '{}'}$"

    def field(value: object) -> str:
        text = _cell(value, digits)
        if not text:
            return "--" if not isinstance(value, str) else ""
        if not _is_number(value) or isinstance(value, bool):
            return f"${notation.escape(text)}$"
        text = re.sub(r"e([-+]?\d+)$", lambda m: rf" \cdot 10^{{{int(m[1])}}}", text)
        return "$" + re.sub(r"\+?inf", r"\\infty", text) + "$"

    table = _shown(table)
    rows = _rows(table)
    sides = ["l" if any(isinstance(v, str) for v in table[name]) else "r" for name in table.columns]
    lines = [
        rf"\begin{{tabular}}{{{''.join(sides)}}}",
        r"\hline",
        " & ".join(heading(str(name)) for name in table.columns) + r" \\ \hline",
        *(" & ".join(map(field, row)) + r" \\" for row in rows),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines)
