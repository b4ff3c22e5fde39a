"""`sensitivity`: the derivative of a stationary mean by a parameter.

In floats, the mean is interpolated at Chebyshev points around the parameter, and the last
coefficients show the error. Where that does not give 10 digits, or more are asked for, wide numbers
are used. Parameters are exact, so differences can have a tiny step h if the solves carry three
times as many digits as h has zeros. Slopes of second order from the left, the right and the centre
must agree to the accuracy asked for; their spread and the solves' rounding are the error estimate.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gmpy2 import mpq

from markovspec.analyses.stationary import solve_stationary, stationary
from markovspec.compiler.driver import compile_model
from markovspec.errors import AccuracyError, LimitError, ModelError, UnstableError, unknown
from markovspec.language.declaration import name_of, read_mapping
from markovspec.language.expressions import Expr, Formula, Table, Values, evaluate, show, tree
from markovspec.language.expressions.convert import to_rational
from markovspec.language.instance import instantiate
from markovspec.language.model import Model, declaration_of
from markovspec.support.precision import Precision
from markovspec_backends import Number

from .sweep import read_measure

_DEGREE = 12


class _Slope(NamedTuple):
    value: Any
    error: Any
    sides: list[Any]  # from the left and from the right, where the parameter can go there


def sensitivity(
    model: Model, values: Values = None, *, of: Formula, wrt: Formula, digits: int | None = None
) -> Number:
    """The derivative of the stationary mean of `of` by `wrt`, to 10 digits or to `digits`.

    Parameters that are defined through `wrt` move with it. At an end of its domain the derivative
    is one-sided. A kink, a jump or an integer parameter is a `ModelError`.
    """
    precision, declared, name = Precision(digits), declaration_of(model), name_of(wrt)
    given, expr = read_mapping(values, "values"), read_measure(declared, of, "of")
    if not isinstance(name, str) or name not in declared.parameters:
        raise ModelError(unknown("parameter", name, declared.parameters))
    center = instantiate(declared, given).constants[name]
    if isinstance(center, Table):
        raise ModelError(
            f'"{name}" is an array.\nMake the entry a parameter of its own, and pass that as wrt.'
        )
    size = abs(evaluate(center))
    scale = mpq(2) ** (mpq(size).numerator.bit_length() - mpq(size).denominator.bit_length())
    wanted, slopes = 10 if digits is None else digits + 1, []

    def mean(offset: Number, carried: int) -> Number:
        moved = given | {name: Expr("add", center, tree.num(offset))}
        found = stationary(model, moved, digits=carried).mean(expr)
        if abs(found) == float("inf"):
            raise ModelError(f'the mean of "{of}" is infinite, so it has no derivative.')
        return to_rational(found)

    def rough_mean(offset: Number) -> float:
        generator, floats = (
            compile_model(model, given | {name: Expr("add", center, tree.num(offset))}),
            Precision(),
        )
        floats.tol, floats.rounding = (
            floats.tol / 100,
            100 * floats.rounding,
        )  # less truncation noise
        return solve_stationary(generator, floats).mean(expr)

    if digits is None and (found := _interpolated_slope(functools.cache(rough_mean), scale)):
        return found
    for factor in (1, 2, 4):
        zeros = factor * max(wanted // 2 + 2, 7)
        solve = functools.cache(functools.partial(mean, carried=3 * zeros))
        slope = _slope(solve, scale / 10**zeros, mpq(1, 10 ** (3 * zeros)), name)
        if slope.value and slope.error * 10**wanted <= abs(slope.value):
            return precision.export(slope.value)
        slopes.append(slope)
    before, last = (abs(slope.value) + slope.error for slope in slopes[1:])
    if abs(slope.value) <= 10 * slope.error and 1000 * last <= before:
        return precision.export(0)  # the slopes vanish with the step
    place = f'the mean of "{of}" at {name} = {show(evaluate(center))}'
    if len(slope.sides) == 2 and 1000 * slope.error > slopes[1].error:
        left, right = (f"{float(side):.6g}" for side in slope.sides)
        fault = "jumps" if last > 1000 * before else f"has the slopes {left} and {right}"
        raise ModelError(
            f"{place} {fault} between left and right, so it has no derivative.\n"
            f'If "{name}" is a count or a threshold, compare its values with sweep.'
        )
    raise AccuracyError(
        f"The slope of {place} does not settle as the step shrinks; it may be infinite.\n"
        f'Move "{name}" away from the edge of its domain or of the stable region.'
    )


def _interpolated_slope(mean: Callable[[Number], float], scale: Number) -> float | None:
    """The slope at 0 to 10 digits; None if floats cannot show that."""
    points = np.round(np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE), 6)
    for share in (16, 64, 512, 4096):
        offsets = [mpq(repr(x)) * scale / share for x in points.tolist()]
        try:
            ends = mean(offsets[0]), mean(offsets[-1])
            if not abs(ends[0] - ends[1]) < min(map(abs, ends)) / 2:
                continue  # a pole is near
            fit = np.polynomial.Chebyshev.fit(points, list(map(mean, offsets)), _DEGREE)
        except (ModelError, UnstableError):
            continue
        except (AccuracyError, LimitError):
            return None
        slope, last = fit.deriv()(0), np.abs(fit.coef[-3:]).max()
        if 2 * _DEGREE * (last + 1e-16 * abs(fit.coef[0])) < 1e-10 * abs(slope):
            return float(slope * share / scale)
        if last < 1e-14 * abs(fit.coef[0]):
            return None  # this is noise, which a narrower interval would magnify
    return None


def _slope(mean: Callable[[Any], Any], step: Number, rounding: Number, name: str) -> _Slope:
    def one_sided(h: Number) -> Number:
        return (4 * mean(h) - mean(2 * h) - 3 * middle) / (2 * h)

    middle, sides, refusal = mean(0), {}, ""
    for h in (-step, step):
        try:
            sides[h] = one_sided(h)
        except (ModelError, UnstableError) as error:
            refusal = str(error).partition("\n")[0]
    if not sides:
        raise ModelError(
            f'"{name}" cannot move by a small amount, so there is no derivative: {refusal}\n'
            "Compare the values of an integer parameter with sweep."
        )
    if len(sides) == 2:
        value, others = (mean(step) - mean(-step)) / (2 * step), list(sides.values())
    else:
        ((h, value),) = sides.items()
        others = [one_sided(h / 2)]
    noise = 12 * rounding * max(abs(middle), *(abs(mean(2 * h)) for h in sides)) / step
    return _Slope(value, 2 * max(abs(v - value) for v in others) + noise, list(sides.values()))
