"""A derivation in words, for a reader who wants to check it."""

from __future__ import annotations

import textwrap

import sympy

from .._display import text_table
from .condition import Derivation
from .proof import Proof


def headline(found: Derivation) -> str:
    if found.condition is None:
        return f"Undecided: {found.reason}."
    if found.condition in (sympy.true, sympy.false):
        return "Stable for all values." if found.condition else "Never stable."
    return f"Stable if {spell(found.condition)}."


def spell(condition: sympy.Basic) -> str:
    if isinstance(condition, sympy.Eq):
        return f"{condition.lhs} = {condition.rhs}"
    return (
        " and ".join(map(spell, condition.args))
        if isinstance(condition, sympy.And)
        else str(condition)
    )


def explain(found: Derivation) -> str:
    parts = [headline(found)]
    if found.assumptions:
        parts.append(
            f"Assumed: {', '.join(map(spell, found.assumptions))}. All symbols are positive."
        )
    if found.proof is not None:
        parts += _argument(found.proof, found.condition)
    elif found.condition is not None:
        parts.append(f"Reason: {found.reason}.")
    return "\n\n".join(
        part if "\n" in part else textwrap.fill(part, 96, break_on_hyphens=False) for part in parts
    )


def _argument(proof: Proof, condition: sympy.Basic) -> list[str]:
    high = proof.high
    name, level = high.names[high.place], sympy.Symbol(high.level.name)

    def show(expr: sympy.Expr) -> str:
        return str(expr.xreplace(high.atoms).xreplace({high.level: level}))

    parts = [
        f"The level is {name}." if high.period == 1 else f"The level is {name} // {high.period}.",
        *high.notes,
    ]
    if proof.drifts:
        where = "" if len(proof.drifts) == 1 else ", in each closed class of phases"
        drifts = "; ".join(map(show, proof.drifts))
        parts[0] += f" Averaged over the phases, its drift at high levels is{where}: {drifts}"
    parts.append(
        "Criterion (Foster): a chain with one closed class is positive recurrent if some V that is "
        "bounded below has a drift of at most a negative constant in all but finitely many states. "
        f"Take V = {proof.function.replace('_level', 'level')}, with h as below. Its drift was checked by "
        "substitution into the rules."
    )
    rows = [
        (phases, show(h), f"{show(drift)} {rest}".strip()) for phases, h, drift, rest in proof.rows
    ]
    parts += [text_table(("phases", "h", "drift of V"), rows), *proof.remarks]
    if condition is sympy.true:
        return parts
    parts.append(
        "The condition is also necessary, apart from equality: where the drift is positive, V with the "
        "opposite sign of any ε grows on average at all high levels, and its mean steps are bounded, so "
        "the mean time to return is infinite (Tweedie)."
        if "ε" in proof.function
        else "The condition is also necessary, apart from equality: where the drift is positive, V grows "
        "on average at all high levels, so the mean time to return is infinite (Tweedie)."
    )
    parts.append(
        "At equality the levels are alike and the drift is zero, so the chain is null recurrent: not stable."
        if proof.homogeneous and not high.notes
        else "At equality the leading term vanishes and smaller ones decide; holds(values) looks at those."
    )
    return parts
