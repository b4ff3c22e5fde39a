"""The condition where no drift is needed: the chain is finite, stalls, or only rises."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import sympy
from gmpy2 import mpq

from markovspec.compiler.driver import compile_declared
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.ergodicity.lyapunov.asymptotic_tests import (
    AsymptoticTests,
    GiveUp,
    NeedsValues,
    Periodic,
)
from markovspec.language.expressions import tree
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.translate import to_sympy


def finite_condition(setting: Setting) -> tuple[Any, AsymptoticTests]:
    facts, space = AsymptoticTests(setting, sympy.Dummy(), wide=False), setting.space
    indices = (to_sympy(law.tail_index) for law in setting.laws if law.tail_index)
    shapes = list(dict.fromkeys(index for index in indices if index.free_symbols))
    stable = bool(setting.verdict.stable)
    if space.instance.unbounded or not stable:
        _keep_edges(facts)
    if space.open or not all(shape.is_Symbol for shape in shapes):
        for shape in shapes:
            facts.at_least_zero(1 - shape, about_state=False)
        return sympy.S(stable), facts

    def is_stable(slow: sympy.Symbol | None) -> bool:
        """With an infinite mean for the laws of this shape alone."""
        values = {s.name: tree.num(mpq(1, 2) if s == slow else 2) for s in shapes}
        return bool(
            check_ergodicity(compile_declared(replace(setting.declared, assume=()), values)).stable
        )

    if shapes and is_stable(None):
        _keep_edges(facts, counts=False)
        return sympy.And(*(shape > 1 for shape in shapes if not is_stable(shape))), facts
    return sympy.S(stable), facts


def _keep_edges(facts: AsymptoticTests, counts: bool = True) -> None:
    """Assume what keeps the rules switched on and off as they are at the numeric point.

    A test of an unbounded variable only has to end the same way.
    """
    setting = facts.setting
    instance = setting.space.instance
    far = {instance.names[place]: facts.level for place in instance.unbounded}
    for node in setting.nodes():
        if not node.names & setting.free or node.op not in (*tree.COMPARISONS, "min", "max", "abs"):
            continue
        state = node.names - setting.free
        if len(state) <= 1 and state <= far.keys():
            with contextlib.suppress(GiveUp, Periodic):
                facts.value(node, far)
                continue
        if counts:
            raise NeedsValues(*map(sympy.Symbol, node.names))
