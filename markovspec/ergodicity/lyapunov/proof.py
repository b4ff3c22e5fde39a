"""The record of a derivation: a drift whose sign decides, and the function that proves it."""

from __future__ import annotations

from dataclasses import dataclass, field

import sympy

from markovspec.symbolic.algebra.rational_functions import Ratio

from .high_level import HighLevel


@dataclass(frozen=True)
class Row:
    """In these phases V has the part `h`, and its drift is `drift` plus what `rest` says."""

    phases: str
    h: sympy.Expr
    drift: sympy.Expr
    rest: str = ""


@dataclass(frozen=True)
class Proof:
    """The model is stable if each of `leads` is negative. The other fields are for the reader."""

    high: HighLevel
    leads: list[Ratio]  # for each closed class of phases, the leading coefficient of its drift
    drifts: list[sympy.Expr]  # the same with its power of the level
    function: sympy.Expr  # V, in terms of `high.h` and `high.epsilon`
    rows: list[Row]
    homogeneous: bool = False
    remarks: list[str] = field(default_factory=list)
    columns: tuple[str, str] | None = None  # the headings, if the rows hold other things than that
    condition: sympy.Basic | None = None  # in the place of `leads`, if the drift is no `Ratio`
