"""Reads the points at which a study solves a model.

A *point* gives a value to each parameter that is varied, as in {"lambda": 4, "c": 5}. A *grid* is
a list of points, or an *axis* of values for each parameter, of which all combinations are taken.
An axis is a list, or text in one of three forms:

    1,4,1/3      these values
    1..10        the integers, with both ends
    0.1:2:20     20 evenly spaced values, with both ends

Numbers in text are read as exact fractions, so a point that is meant to lie on the boundary of
stability does lie there.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from markovspec.errors import ModelError, describe, shorten
from markovspec.language.binding import with_values
from markovspec.language.declaration import Declaration
from markovspec.language.expressions import is_array, is_rational, items, to_expr
from markovspec.language.reading import read_mapping, split_commas
from markovspec.support.limits import require
from markovspec.support.precision import real_number

Point = dict[str, Any]

_BYTES_PER_POINT = 2000  # for its values, its row of results and its key in a checkpoint
_FORMS = "Write a list as 1,4,6, integers as 1..10, or 20 even steps as 0.1:2:20."


def require_points(count: int) -> None:
    """Raise `LimitError` if so many points do not fit into memory."""
    require("memory", _BYTES_PER_POINT * count, "A grid of this size")


def axis_length(axis: Any) -> int:
    """The number of values in a list, an array or a range, of which `len` may overflow."""
    return len(axis[: 2**62] if isinstance(axis, range) else axis)


def combinations(axes: Mapping[str, list[Any]]) -> list[Point]:
    """Every point with one value from each axis. The last parameter varies fastest."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def read_grid(declared: Declaration, grid: object, fixed: Point) -> list[Point]:
    """The points of a user's grid, checked against the model's parameters.

    `fixed` holds the values of the parameters that are set but not varied.
    """
    if isinstance(grid, list | tuple) and all(isinstance(point, Mapping) for point in grid):
        points = [read_mapping(point, "a point") for point in grid]
        if any(point.keys() != points[0].keys() for point in points):
            raise ModelError("every point of the grid must name the same parameters.")
        for point in points:
            with_values(declared, point)  # refuses an unknown name or an unreadable value
    else:
        axes = {name: _read_axis(name, axis) for name, axis in read_mapping(grid, "grid").items()}
        require_points(math.prod(map(len, axes.values())))
        for name, axis in axes.items():
            for value in axis:
                with_values(declared, {name: value})
        points = combinations(axes)
    if not points or not points[0]:
        raise ModelError('the grid has no points.\nPass one such as {"lambda": [1, 2, 3]}.')
    for name in points[0]:
        if name in fixed:
            raise ModelError(f'"{name}" is both swept and given one value.\nDrop one of the two.')
    return points


def _read_axis(name: str, axis: object) -> list[Any]:
    if isinstance(axis, str):
        return parse_axis(axis)
    if not is_array(axis):
        raise ModelError(
            f'the grid needs a list of values for "{name}", not {describe(axis)}.\n'
            "Put a single value in brackets."
        )
    require_points(axis_length(axis))
    return items(axis)


def parse_grid(words: Iterable[str]) -> dict[str, list[Any]]:
    """The axes in words of a command line, such as "lambda=1,4,6" and "theta=0.1:2:20"."""
    axes: dict[str, list[Any]] = {}
    for word in words:
        name, equals_sign, text = (part.strip() for part in word.partition("="))
        if not name or not equals_sign:
            raise ModelError(f'cannot read "{shorten(word)}".\nWrite NAME=VALUES, as in c=1,4,6.')
        if name in axes:
            raise ModelError(f'"{name}" is swept twice.\nJoin its values with commas.')
        axes[name] = parse_axis(text)
    return axes


def parse_axis(text: str) -> list[Any]:
    """Exact values from "1,4,6", "1..10" or "0.1:2:20". An item such as "2 * mu" stays text."""
    values: list[Fraction | str] = []
    for item in split_commas(text):
        separators = (item.count(":"), item.count(".."))
        if separators == (2, 0):
            values += _even_steps(item)
        elif separators == (0, 1):
            values += _integers(item)
        elif separators == (0, 0) and item.strip():
            is_numeral = to_expr(item).op == "num"
            values.append(_rational(item, "a value") if is_numeral else item.strip())
        else:
            raise ModelError(f'cannot read the values "{shorten(text)}".\n{_FORMS}')
    return [_int_if_whole(value) for value in values]


def _even_steps(item: str) -> list[Fraction]:
    """The values of "FIRST:LAST:COUNT"."""
    first_text, last_text, count_text = item.split(":")
    first = _rational(first_text, "an end")
    last = _rational(last_text, "an end")
    count = _rational(count_text, "the count")
    if count.denominator > 1 or count < (1 if first == last else 2):
        raise _not_whole(item)
    require_points(int(count))
    step = (last - first) / max(int(count) - 1, 1)
    return [first + k * step for k in range(int(count))]


def _integers(item: str) -> list[Fraction]:
    """The values of "FIRST..LAST"."""
    first, last = (_rational(end, "an end") for end in item.split(".."))
    if first.denominator > 1 or last.denominator > 1 or last < first:
        raise _not_whole(item)
    require_points(int(last - first) + 1)
    return [Fraction(k) for k in range(int(first), int(last) + 1)]


def _not_whole(item: str) -> ModelError:
    return ModelError(f'"{shorten(item)}" does not give a whole number of points.\n{_FORMS}')


def _rational(text: str, what: str) -> Fraction:
    value = real_number(text.strip(), what)
    if not is_rational(value):
        raise ModelError(f'{what} must be rational, but is "{shorten(text)}".\nWrite a decimal.')
    return Fraction(int(value.numerator), int(value.denominator))


def _int_if_whole(value: Fraction | str) -> int | Fraction | str:
    return int(value) if isinstance(value, Fraction) and value.denominator == 1 else value
