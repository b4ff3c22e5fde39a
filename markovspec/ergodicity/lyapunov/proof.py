"""The record of a drift argument for a chain with one unbounded variable, the level n.

Foster's criterion asks for a function V of the state, bounded below, whose drift (its expected rate
of change) is at most a negative constant in all but finitely many states. Here V is n + h, or close
to that, where h depends on the phase, which is the rest of the state. A `Proof` holds the stability
condition that comes out, and what a reader needs to check it. It is printed by `explain()`.
"""

from __future__ import annotations

from dataclasses import dataclass

import sympy

from markovspec.ergodicity.phase_process.high_level import HighLevel


@dataclass(frozen=True)
class Row:
    """A line of the proof's table: in these phases, the value of h and the drift of V."""

    phases: str
    h: sympy.Expr
    drift: sympy.Expr
    remainder: str = ""  # what the drift leaves out, such as "+ smaller terms"


@dataclass(frozen=True)
class Proof:
    """Formulas in it may hold the abbreviations of `high`, which `high.in_full` writes out."""

    high: HighLevel
    condition: sympy.Basic  # under which the drift of V is negative at high levels
    function: sympy.Expr  # V, in terms of `high.h` and `high.epsilon`
    rows: list[Row]
    # For each closed class of phases, the leading term of the level's mean drift in it.
    drifts: tuple[sympy.Expr, ...] = ()
    # The same in full, if there is one class and it is a constant: the numeric drift checks it.
    limiting_drift: sympy.Expr | None = None
    remarks: tuple[str, ...] = ()
    is_homogeneous: bool = False  # are all high levels alike?
    # If the rows hold other things than h and the drift of V: their two headings.
    headings: tuple[str, str] | None = None
    # Does every phase lead to a class, and have all these drifts of one sign? Otherwise a positive
    # drift proves instability only if its own class of phases is reached.
    has_one_drift: bool = True
    # Where the drift is small beside the variance, both decide. This is the variance's leading
    # term.
    variance: sympy.Expr | None = None
