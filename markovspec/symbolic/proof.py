"""The record of a derivation: a drift whose sign decides, and the function that proves it."""

from __future__ import annotations

from dataclasses import dataclass, field

import sympy

from .algebra import Ratio
from .high_level import HighLevel, Phase


@dataclass(frozen=True)
class Proof:
    """The model is stable if each of `leads` is negative. The other fields are for the reader."""

    high: HighLevel
    leads: list[Ratio]  # for each closed class of phases, the leading coefficient of its drift
    drifts: list[sympy.Expr]  # the same with its power of the level
    function: str  # the form of V
    rows: list[
        tuple[str, sympy.Expr, sympy.Expr, str]
    ]  # phases, h there, V's drift, what is left out
    homogeneous: bool = False
    remarks: list[str] = field(default_factory=list)


def spell_phase(high: HighLevel, phase: Phase) -> str:
    parts = [
        f"{name} = {value}" if place != high.place else f"{name} % {high.period} = {value}"
        for place, (name, value) in enumerate(zip(high.names, phase, strict=True))
        if place != high.place or high.period > 1
    ]
    return ", ".join(parts) or "the one phase"
