"""Writes the table of a sweep as CSV, as plain text, or as a LaTeX `tabular`.

The table is a pandas DataFrame with a row for each point of the grid. Its columns are the
parameters, the results, and last the reason why a point has failed, if it has. A cell holds a
float, an mpmath number, an exact number or text, and NaN where a result is missing. `digits` is the
number of significant digits that the sweep was asked for.

The names of the columns come from a model file. Whatever they are, they stay in their one cell, and
neither a spreadsheet nor TeX runs them.
"""

from __future__ import annotations

import math
import numbers
import re
from typing import TYPE_CHECKING, Any

from markovspec.language.latex import notation
from markovspec.support.display import spell, text_table
from markovspec_backends import lazy_import

if TYPE_CHECKING:
    import pandas

_DOUBLE_DIGITS = 15  # the decimal digits that a float always holds
_SPREADSHEET_FORMULA = re.compile(r"\s*[=+\-@]")
# Readers end a field or a row at these. Spreadsheets may also divide at semicolons and tabs.
_NEEDS_QUOTES = re.compile(r'[",;\x00-\x1f\x85\u2028\u2029]')


def to_csv(table: pandas.DataFrame, digits: int | None = None) -> str:
    """Comma-separated values under a header. Floats keep all their digits."""
    lines = [list(table.columns), *_rows(table)]
    return "".join(",".join(_csv_field(cell, digits) for cell in line) + "\n" for line in lines)


def _csv_field(cell: object, digits: int | None) -> str:
    """One field. Python's own writer leaves a carriage return unquoted, which starts a new row."""
    text = _cell_text(cell, digits)
    if _is_number(cell):
        return repr(float(cell)) if text and isinstance(cell, float) else text
    if _SPREADSHEET_FORMULA.match(text):
        text = "'" + text  # spreadsheets then take it as text
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text


def to_text(table: pandas.DataFrame, digits: int | None = None) -> str:
    """Aligned columns, for a terminal."""
    table = _without_empty_reasons(table)
    rows = [[" ".join(_cell_text(cell, digits).split()) for cell in row] for row in _rows(table)]
    return text_table(list(map(str, table.columns)), rows)


def to_latex(table: pandas.DataFrame, digits: int | None = None) -> str:
    """A tabular that needs amsmath. Text is set to the left, and numbers to the right."""
    table = _without_empty_reasons(table)
    alignments = "".join(
        "l" if any(isinstance(cell, str) for cell in table[name]) else "r" for name in table.columns
    )
    lines = [
        rf"\begin{{tabular}}{{{alignments}}}",
        r"\hline",
        " & ".join(_latex_heading(str(name)) for name in table.columns) + r" \\ \hline",
        *(" & ".join(_latex_cell(cell, digits) for cell in row) + r" \\" for row in _rows(table)),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines)


def _latex_heading(name: str) -> str:
    """A name such as "lambda" or "c" as a mathematical symbol, and any other as upright text."""
    if re.fullmatch(r"\w+", name) and "mathit" not in notation.symbol(name):
        return f"${notation.symbol(name)}$"
    return f"${notation.escape(name) or '{}'}$"


def _latex_cell(cell: object, digits: int | None) -> str:
    text = _cell_text(cell, digits)
    if not text:
        return "" if isinstance(cell, str) else "--"
    if not _is_number(cell) or isinstance(cell, bool):
        return f"${notation.escape(text)}$"
    text = re.sub(r"e([-+]?\d+)$", lambda power: rf" \cdot 10^{{{int(power[1])}}}", text)
    return "$" + re.sub(r"\+?inf", r"\\infty", text) + "$"


def _is_number(cell: object) -> bool:
    return isinstance(cell, numbers.Real) or hasattr(cell, "_mpf_")


def _cell_text(cell: object, digits: int | None) -> str:
    """A cell as text; empty for a missing result."""
    with lazy_import:
        import pandas

    if cell is None or cell is pandas.NA or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    if hasattr(cell, "_mpf_"):
        mantissa_digits = int(cell._mpf_[3] * math.log10(2))
        return spell(cell, digits or max(mantissa_digits, _DOUBLE_DIGITS))
    return spell(cell, digits and min(digits, _DOUBLE_DIGITS))


def _rows(table: pandas.DataFrame) -> list[list[Any]]:
    """The cells, each in its own type: an integer does not become a float beside floats."""
    return [list(row) for row in table.astype(object).itertuples(index=False, name=None)]


def _without_empty_reasons(table: pandas.DataFrame) -> pandas.DataFrame:
    """The table without its last column, if no point has failed."""
    reasons = table.iloc[:, -1]
    all_solved = len(table) and all(isinstance(reason, str) and not reason for reason in reasons)
    return table.iloc[:, :-1] if all_solved else table
