"""The outcome of deriving a stability condition, and the small steps that all derivations share.

A derivation works in a `Setting`: a model in which some parameters are symbols, with one numeric
point near their defaults. The numeric verdict at that point is an independent check of its result.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import sympy

from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.ergodicity.lyapunov.inequalities import holds_at
from markovspec.ergodicity.lyapunov.orthant import OrthantProof
from markovspec.ergodicity.lyapunov.proof import Proof
from markovspec.ergodicity.phase_process.failures import GiveUp
from markovspec.ergodicity.phase_process.high_level import HighLevel
from markovspec.errors import LimitError
from markovspec.symbolic.algebra.assumptions import Assumptions
from markovspec.symbolic.algebra.open_laws import with_stand_ins
from markovspec.symbolic.algebra.setting import Setting


class Premises(NamedTuple):
    """What a result rests on: the values in `setting.fixed`, and the inequalities in `assumed`."""

    setting: Setting
    assumed: Assumptions


@dataclass(frozen=True)
class Derivation:
    """`condition` is both sufficient and necessary. If it is None, `reason` says why, and there may
    still be a condition that is only `sufficient` or only `necessary`. Otherwise `reason` is that
    of the numeric verdict."""

    condition: sympy.Basic | None
    reason: str
    premises: Premises | None = None
    proof: Proof | OrthantProof | None = None
    sufficient: sympy.Basic | None = None
    necessary: sympy.Basic | None = None
    remarks: tuple[str, ...] = ()  # on how the model was rewritten for the proof
    whole_law_matters: bool = False  # did it fail on a clock, so that its phases may help?


def undecided(error: GiveUp | LimitError) -> Derivation:
    """The outcome of an attempt that has ended with this error."""
    if isinstance(error, GiveUp):
        return Derivation(None, str(error))
    sentence = str(error).partition("\n")[0].rstrip(".")
    return Derivation(None, f"{sentence[0].lower()}{sentence[1:]}; give values to more parameters")


def numeric_verdict(setting: Setting) -> Verdict:
    """The verdict at the setting's point."""
    if "verdict" not in setting.memo:
        setting.memo["verdict"] = check_ergodicity(setting.space)
    return setting.memo["verdict"]


def holds_at_point(condition: sympy.Basic, setting: Setting) -> bool:
    """Does a condition hold at the setting's point? An arbitrary law is there a particular one."""
    return holds_at(with_stand_ins(condition, setting.model), setting.point)


def in_the_users_symbols(condition: sympy.Basic, high: HighLevel) -> sympy.Basic:
    """A proof's condition with its abbreviations written out, and without symbols as true or
    false."""
    if isinstance(condition, sympy.And | sympy.Or):
        return condition.func(*(in_the_users_symbols(part, high) for part in condition.args))
    if not condition.is_Relational:
        return condition
    relation = condition.func(*map(high.in_full, condition.args), evaluate=False)
    return relation if relation.free_symbols else sympy.S(holds_at(relation, {}))
