"""`sensitivity`: the derivative of a stationary mean by a parameter.

Let m(h) be the stationary mean when the parameter is moved by h. The result is m'(0). It is found
from solves at nearby values, so it works for any model that `stationary` can solve.

In floats, m is interpolated by a Chebyshev series on an interval around 0, and the series is
differentiated. Its last coefficients show the error.

Where that does not give 10 digits, or more are asked for, finite differences are taken in multiple
precision. Parameters are exact, so the step can be tiny, h = 10**-z, if the solves carry 3z digits.
Three formulas with an error of order h**2 are compared:

    central:    (m(h) - m(-h)) / (2h)
    one-sided:  (4 m(h) - m(2h) - 3 m(0)) / (2h),  for h > 0 and for h < 0

Their spread, plus the solves' rounding, is the error estimate. If it does not shrink with the step,
m has a kink or a jump, or an infinite slope.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gmpy2 import mpq

from markovspec.analyses.stationary import solve_stationary, stationary
from markovspec.compiler.driver import compile_model
from markovspec.errors import (
    AccuracyError,
    LimitError,
    MarkovSpecError,
    ModelError,
    UnstableError,
    unknown,
)
from markovspec.language.declaration import declaration_of
from markovspec.language.expressions import Expr, Formula, Table, Values, evaluate, show, tree
from markovspec.language.expressions.convert import to_rational
from markovspec.language.instance import instantiate
from markovspec.language.model import Model
from markovspec.language.reading import name_of, read_mapping
from markovspec.support.guards import within_memory
from markovspec.support.precision import Precision
from markovspec_backends import Number

from .sweep import read_measure

_FLOAT_DIGITS = 10  # the accuracy that is promised without `digits`
_DEGREE = 12  # of the Chebyshev series, which then takes 13 solves
# The half-widths of the intervals that are tried, in turn, are the parameter divided by these.
# A wide interval magnifies rounding least, but may come near the pole at the edge of stability.
_NARROWINGS = (16, 64, 512, 4096)
_TIGHTENING = 100  # of the solves' tolerance, since a change of truncation level is noise in m
_FLOAT_ROUNDING = 1e-16
_FLOAT_NOISE = 1e-14  # coefficients this far below the mean come from the solves' rounding
_LEAST_STEP_ZEROS = 7  # the first step is at most 1e-7, so that h**2 leaves ten digits
_STEP_POWERS = (1, 2, 4)  # each further step is the square of the last
# From one step to the next, what tends to 0 or to infinity changes by 1e14 or more. What changes
# by less than this factor is taken to stay.
_CLEAR_CHANGE = 1000


@within_memory
def sensitivity(
    model: Model, values: Values = None, *, of: Formula, wrt: Formula, digits: int | None = None
) -> Number:
    """The derivative of a stationary mean by a parameter.

    Parameters
    ----------
    model : Model
    values : dict, optional
        Values of parameters, in place of their defaults.
    of : expression
        A measure, or an expression in the state, whose stationary mean is differentiated.
    wrt : str or sympy.Symbol
        The parameter. Those that are defined through it move with it.
    digits : int, optional
        The number of correct digits; by default 10.

    Returns
    -------
    float or mpmath.mpf
        The derivative; one-sided at an end of the parameter's domain. It is an mpf with `digits`.

    Raises
    ------
    ModelError
        At a kink or a jump, and for a parameter that is an integer or an array.
    UnstableError
        If the model is not stable at these values.
    AccuracyError
        If the slope does not settle, as when it is infinite.

    Examples
    --------
    The mean length of an M/M/1 queue with service rate 1 has the slope 1 / (1 - lambda)**2:

    >>> import markovspec as ms
    >>> round(ms.sensitivity(ms.example("mmc"), {"c": 1, "lambda": 0.5}, of="n", wrt="lambda"), 8)
    4.0
    """
    precision = Precision(digits)
    curve = _read_curve(model, values, of, wrt)
    if digits is None:
        slope = _interpolated_slope(functools.cache(curve.in_floats), curve.scale)
        if slope is not None:
            return slope
    wanted_digits = _FLOAT_DIGITS if digits is None else digits + 1
    return precision.export(_slope_by_differences(curve, wanted_digits))


@dataclass(frozen=True)
class _Curve:
    """The function m: the stationary mean of `quantity`, as the parameter moves from `center`."""

    model: Model
    values: dict[str, Any]
    quantity: Expr
    label: str  # the quantity as the user wrote it
    parameter: str
    center: Expr

    @property
    def scale(self) -> mpq:
        """A power of 2 that is near the size of the parameter. Steps are relative to it."""
        size = mpq(abs(evaluate(self.center)))
        return mpq(2) ** (size.numerator.bit_length() - size.denominator.bit_length())

    def _moved(self, offset: Number) -> dict[str, Any]:
        return self.values | {self.parameter: Expr("add", self.center, tree.num(offset))}

    def in_floats(self, offset: Number) -> float:
        precision = Precision()
        precision.tol /= _TIGHTENING
        precision.rounding *= _TIGHTENING  # it is in units of tol, and is to stay as it was
        generator = compile_model(self.model, self._moved(offset))
        return solve_stationary(generator, precision).mean(self.quantity)

    def with_digits(self, offset: Number, digits: int) -> mpq:
        mean = stationary(self.model, self._moved(offset), digits=digits).mean(self.quantity)
        if abs(mean) == float("inf"):
            raise ModelError(f'the mean of "{self.label}" is infinite, so it has no derivative.')
        return to_rational(mean)


def _read_curve(model: Model, values: Values, of: Formula, wrt: Formula) -> _Curve:
    declared = declaration_of(model)
    parameter = name_of(wrt)
    given = read_mapping(values, "values")
    quantity = read_measure(declared, of, "of")
    if not isinstance(parameter, str) or parameter not in declared.parameters:
        raise ModelError(unknown("parameter", parameter, declared.parameters))
    center = instantiate(declared, given).constants[parameter]
    if isinstance(center, Table):
        raise ModelError(
            f'"{parameter}" is an array.\n'
            "Make the entry a parameter of its own, and pass that as wrt."
        )
    return _Curve(model, given, quantity, str(of), parameter, center)


def _interpolated_slope(mean: Callable[[Number], float], scale: Number) -> float | None:
    """m'(0) to 10 digits, from a Chebyshev series; None if floats cannot show that."""
    # Chebyshev's points on [-1, 1], rounded so that the parameter stays a short fraction.
    nodes = np.round(np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE), 6)
    for narrowing in _NARROWINGS:
        half_width = scale / narrowing
        offsets = [mpq(repr(node)) * half_width for node in nodes.tolist()]
        try:
            right = mean(offsets[0])
            left = mean(offsets[-1])
            if not abs(right - left) < min(abs(right), abs(left)) / 2:
                continue  # a pole is near
            series = np.polynomial.Chebyshev.fit(nodes, list(map(mean, offsets)), _DEGREE)
        except (ModelError, UnstableError):
            continue  # the interval reaches beyond the domain, or the stable region
        except (AccuracyError, LimitError):
            return None
        slope = series.deriv()(0)
        size = abs(series.coef[0])
        last_terms = np.abs(series.coef[-3:]).max()
        # At 0, the slope of the k-th Chebyshev polynomial is at most k.
        error = 2 * _DEGREE * (last_terms + _FLOAT_ROUNDING * size)
        if error < 10.0**-_FLOAT_DIGITS * abs(slope):
            return float(slope * narrowing / scale)
        if last_terms < _FLOAT_NOISE * size:
            return None  # a narrower interval would only magnify the noise
    return None


class _Slope(NamedTuple):
    """The finite differences at one step."""

    value: mpq
    error: mpq
    sides: list[mpq]  # from the left and from the right, where the parameter can go there

    @property
    def bound(self) -> mpq:
        return abs(self.value) + self.error


def _slope_by_differences(curve: _Curve, wanted_digits: int) -> mpq:
    """m'(0) to so many digits, with ever smaller steps until the error estimate allows that."""
    slopes = []
    for power in _STEP_POWERS:
        zeros = power * max(wanted_digits // 2 + 2, _LEAST_STEP_ZEROS)
        mean = functools.cache(functools.partial(curve.with_digits, digits=3 * zeros))
        rounding = mpq(1, 10 ** (3 * zeros))
        slope = _differences(mean, curve.scale / 10**zeros, rounding, curve.parameter)
        if slope.value and slope.error * 10**wanted_digits <= abs(slope.value):
            return slope.value
        slopes.append(slope)
    coarse, fine = slopes[-2:]
    is_within_error_of_zero = abs(fine.value) <= 10 * fine.error
    if is_within_error_of_zero and _CLEAR_CHANGE * fine.bound <= coarse.bound:
        return mpq(0)  # the slopes vanish with the step
    raise _no_derivative(curve, coarse, fine)


def _differences(mean: Callable[[Number], mpq], step: mpq, rounding: mpq, parameter: str) -> _Slope:
    """The slope at one step, from solves whose relative error is `rounding`."""
    at_center = mean(0)

    def one_sided(h: mpq) -> mpq:
        return (4 * mean(h) - mean(2 * h) - 3 * at_center) / (2 * h)

    sides = {}
    obstacle = ""
    for h in (-step, step):
        try:
            sides[h] = one_sided(h)
        except (ModelError, UnstableError) as error:
            obstacle = str(error).partition("\n")[0]
    if not sides:
        raise ModelError(
            f'"{parameter}" cannot move by a small amount, so there is no derivative: {obstacle}\n'
            "Compare the values of an integer parameter with sweep."
        )
    if len(sides) == 2:
        value = (mean(step) - mean(-step)) / (2 * step)
        rivals = list(sides.values())
    else:
        [(h, value)] = sides.items()
        rivals = [one_sided(h / 2)]
    spread = max(abs(rival - value) for rival in rivals)
    largest_mean = max(abs(at_center), *(abs(mean(2 * h)) for h in sides))
    # The weights of a one-sided formula sum to 4 / h in size, and to 8 / h at half the step.
    noise = (4 + 8) * rounding * largest_mean / step
    return _Slope(value, 2 * spread + noise, list(sides.values()))


def _no_derivative(curve: _Curve, coarse: _Slope, fine: _Slope) -> MarkovSpecError:
    """The error for slopes that do not settle, given those at the two smallest steps."""
    name = curve.parameter
    place = f'the mean of "{curve.label}" at {name} = {show(evaluate(curve.center))}'
    sides_stay_apart = len(fine.sides) == 2 and _CLEAR_CHANGE * fine.error > coarse.error
    if not sides_stay_apart:
        return AccuracyError(
            f"The slope of {place} does not settle as the step shrinks; it may be infinite.\n"
            f'Move "{name}" away from the edge of its domain or of the stable region.'
        )
    if fine.bound > _CLEAR_CHANGE * coarse.bound:
        fault = "jumps"
    else:
        left, right = map(float, fine.sides)
        fault = f"has the slopes {left:.6g} and {right:.6g}"
    return ModelError(
        f"{place} {fault} between left and right, so it has no derivative.\n"
        f'If "{name}" is a count or a threshold, compare its values with sweep.'
    )
