"""What a quantity may gather beyond a window that its terms at the edge do not show."""

import math

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec.analyses.results.quantities import Quantity
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.index import lowered
from markovspec.compiler.states.transitions import columns_of
from markovspec.language.instance import Instance
from markovspec_backends import Array, Number

from .tail_error import TailError


def hidden_error(
    quantity: Quantity,
    instance: Instance,
    place: int,
    phases: Array,
    marks: Array,
    top: int,
    step: int,
    mass: TailError,
) -> Number:
    """What a quantity may gather where it changes form, at the edge of the window or beyond it.

    The stretches of `mass` are measured in levels of `step` values.
    """
    low, length = instance.low[place], mass.length * step
    marks = marks[marks >= top - 2 * length]
    marks = marks[:: 1 + len(marks) // 200] if len(marks) > 200 else marks
    if not len(marks) or not mass.error:
        return mpfr(0)
    columns = {name: column[None, :] for name, column in columns_of(instance, phases).items()}
    columns[instance.names[place]] = np.append(marks, marks.max() + 2).astype(float)[:, None]
    sizes = np.abs(Quantity(quantity.expr).values(instance, columns, TruncationSettings(), FLOATS))
    # Beyond the window the mass is taken to fall no faster than a power of the level.
    power = -gmpy2.log(mass.ratio) * (top - low) / length / 2 if 0 < mass.ratio < 1 else 0
    heights = np.maximum(columns[instance.names[place]].ravel() - low, top - low) / (top - low)
    largest = np.nan_to_num(sizes, nan=1e30).max(axis=1).tolist()
    return mass.error * max(
        s * mpfr(h) ** -power for s, h in zip(largest, heights.tolist(), strict=True)
    )


def far_values(
    quantity: Quantity, instance: Instance, place: int, top: int, states: Array
) -> Array:
    """Values of a variable from its low end to far beyond `top`, with those where forms change."""
    low = instance.low[place]
    grid = low + np.floor(2 ** np.arange(-0.5, math.log2(64 * (top - low + 1)), 0.5)).astype(
        np.int64
    )
    marks = quantity.breakpoints(instance, place, states)
    return np.union1d(grid, marks[marks >= low][-30:])


def far_states(
    quantity: Quantity, instance: Instance, tops: dict[int, int], states: Array
) -> Array:
    """A coarse grid over the variables of `tops`, with the others as in `states`."""
    grid = corner = lowered(instance, states, tops)
    for place, top in tops.items():
        if instance.names[place] in quantity.expr.names:
            values = far_values(quantity, instance, place, top, corner)
            values = values[:: -1 - len(values) * len(grid) // 100_000]
            grid = np.repeat(grid, len(values), axis=0)
            grid[:, place] = np.resize(values, len(grid))
    return grid


def periodic_error(
    quantity: Quantity, instance: Instance, place: int, last: Array, step: int, mass: TailError
) -> Number:
    """For a quantity such as "n % 20 == 0", which may be zero all along the edge of the window.

    `last` are states at the edge, which recur whenever the variable grows by `step`.
    """
    period = quantity.period(instance, place, last)
    if not mass.error or (period and step % period == 0):
        return mpfr(0)
    name = instance.names[place]
    count = min(period or 1000 + int(last[:, place].max()), 1 + 2_000_000 // len(last))
    columns = {key: column[None, :] for key, column in columns_of(instance, last).items()}
    columns[name] = columns[name] + step * np.arange(count, dtype=float)[:, None]
    sizes = np.nan_to_num(
        np.abs(Quantity(quantity.expr).values(instance, columns, TruncationSettings(), FLOATS))
    )
    return mass.error * mpfr(float(sizes.max()))
