"""Ever finer cuts of unbounded families and of the stages of clocks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec._display import spell
from markovspec._precision import Precision
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.errors import AccuracyError, ModelError, RangeError
from markovspec.language.instance import Instance


@dataclass(frozen=True)
class TruncationEffects:
    """What a cut has done to a chain."""

    rough: bool  # does the chain depend on the cut?
    edges: int  # two chains with as many edges have the same cut
    lumped: Any  # the largest share of a family whose jumps the cut has shortened
    reached: int  # two chains with the same number have the same low states
    long_clock: bool  # did a clock's stages end before its tail was negligible?

    def is_slow(self, cut: TruncationSettings) -> bool:
        """Is a tail too long for this cut? If not, deeper cuts converge very quickly."""
        return self.long_clock or self.lumped > cut.negligible


def check_laws(instance: Instance, precision: Precision) -> None:
    for number in instance.clocks if precision.digits else ():
        if instance.rules[number].after.kind == "scipy":
            raise ModelError(
                f'rule "{instance.rules[number].name}": a scipy law works in floats only.\n'
                'For more digits use a built-in one, such as "weibull(shape, scale)".'
            )


def cut_at(depth: int, precision: Precision) -> TruncationSettings:
    if not precision.backend.eps:
        return TruncationSettings(negligible=0, most=2048)
    negligible = precision.tol * mpfr(10) ** -int(3 + 4 * depth**2 + 2 * bool(precision.digits))
    if precision.backend.bounded_range:
        negligible = max(negligible, mpfr(1e-300))
    return TruncationSettings(
        negligible=negligible, most=max(128, 8 * (precision.digits or 0)) << depth
    )


def still_to_come(changes: list[Any]) -> Any:
    """The error of the last cut of a long tail, if the changes between cuts go on falling alike."""
    ratio = changes[-1] / changes[-2] if len(changes) > 1 and changes[-2] else 1
    return changes[-1] * max(1, ratio / (1 - ratio) / 2) if ratio < 0.99 else mpfr(1)


def check_range(size: Any, precision: Precision) -> None:
    """In floats, the rarest outcome of a clock is given a least rate, which must not matter."""
    sizes = np.abs(np.atleast_1d(size))
    if (
        precision.backend.bounded_range
        and ((sizes > 1e220) | ((sizes > 0) & (sizes < 1e-220))).any()
    ):
        raise RangeError


def check_progress(label: str, changes: list[Any], tol: Any, depth: int) -> None:
    """Give up once the changes between cuts show that `tol` is out of reach."""
    if depth < 3 or len(changes) < 3:
        return
    gain, earlier = (float(gmpy2.log(changes[i - 1] / changes[i])) for i in (-1, -2))
    speedup = gain > 1.15 * earlier > 0
    doublings = float(gmpy2.log(changes[-1] / tol)) / gain if gain > 0 else math.inf
    if depth + doublings > (12 if speedup else 7) and (depth >= 5 or 0 < changes[-1] < 0.5):
        raise out_of_reach(label, changes[-1], gain > 0.05)


def out_of_reach(label: str, error: Any, falling: bool = True) -> AccuracyError:
    remedy = (
        "Pass a larger tol, if that is enough."
        if falling and error < 0.1
        else "It may be infinite."
    )
    return AccuracyError(
        f"{label} converges too slowly, as with a heavy tail: its relative error is still about "
        f"{spell(float(error), 1)}.\n{remedy}"
    )
