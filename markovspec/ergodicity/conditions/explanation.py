"""A derivation in words, for a reader who wants to check it."""

from __future__ import annotations

from typing import Any

import sympy

from markovspec.ergodicity.lyapunov.orthant import OrthantProof
from markovspec.ergodicity.lyapunov.proof import Proof
from markovspec.support.display import paragraphs_of, wide_table
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.shortening import with_names

from .derivation import Derivation
from .orthant_explanation import orthant_argument


def with_named_parts(found: Derivation, condition: sympy.Basic) -> tuple[Any, dict[Any, Any]]:
    """A long condition with a name for each part that is repeated; and what the names mean."""
    if found.facts is None or len(spell(condition)) <= 80:
        return condition, {}
    declared = found.facts.setting.declared
    sides = {
        f"{k}{i}": x for k, r in enumerate(condition.atoms(sympy.Rel)) for i, x in enumerate(r.args)
    }
    short, names = with_names(sides, {*declared.parameters, *declared.names})
    swap = {sides[key]: short[key] for key in sides}
    relations = {
        r: r.func(*map(swap.get, r.args), evaluate=False) for r in condition.atoms(sympy.Rel)
    }
    return condition.xreplace(relations), names


def _stated(found: Derivation, condition: sympy.Basic) -> str:
    condition, names = with_named_parts(found, condition)
    meanings = " and ".join(f"{name} = {spell(part)}" for name, part in names.items())
    return spell(condition) + f", where {meanings}" * bool(names)


def headline(found: Derivation) -> str:
    if found.condition is None:
        bounds = zip(("Stable if", "Stable only if"), found.bounds, strict=True)
        known = (f"{words} {_stated(found, x)}." for words, x in bounds if x is not None)
        return " ".join([f"Undecided: {found.reason}.", *known])
    if found.condition in (sympy.true, sympy.false):
        every = " for all values" * bool(found.facts and found.facts.setting.free)
        return f"Stable{every}." if found.condition else f"Unstable{every}."
    return f"Stable if {_stated(found, found.condition)}."


def explain(found: Derivation, assumptions: list[Any], aside: str) -> str:
    parts, given = [headline(found)], []
    if assumptions:
        given.append(f"Assumed: {', '.join(map(spell, assumptions))}.")
    if found.facts is not None and found.facts.setting.free:
        whole = ", ".join(sorted(map(str, found.facts.setting.integers)))
        given.append("Symbols are positive" + (f"; whole numbers: {whole}." if whole else "."))
    parts += [" ".join(given), aside]
    if isinstance(found.proof, OrthantProof):
        parts += orthant_argument(found.proof, is_exact=found.condition is not None)
    elif found.proof is not None:
        parts += _argument(found.proof, found.condition, found.remark)
    elif found.condition is not None and found.condition.free_symbols:
        parts.append(
            "The chain is finite, but it has to wait for a Pareto time, whose mean is finite only "
            "if its shape is above 1."
        )
    elif found.condition is not None:
        parts.append(f"Reason: {found.reason}.")
    return paragraphs_of(parts)


def _argument(proof: Proof, condition: sympy.Basic, remark: str) -> list[str]:
    high = proof.high
    name, h, epsilon = high.names[high.place], high.h.name, high.epsilon.name

    def show(expr: sympy.Expr) -> str:
        return spell(expr.xreplace(high.atoms))

    level = name if high.period == 1 else f"{high.level.name} = floor({name} / {high.period})"
    parts = [" ".join([f"The level is {level}.", *high.notes])]
    if added := high.names[len(high.setting.declared.shown) :]:
        parts[0] += f" Variables added for the clocks and turns of the rules: {', '.join(added)}."
    if high.setting.declared.slotted:
        parts[0] += " Drifts are per turn, and in each slot each rule has one."
    if proof.drifts:
        where = "" if len(proof.drifts) == 1 else ", in each closed class of phases,"
        lead = f"Averaged over the phases, its drift at high levels{where} is"
        parts.append("\n    ".join([lead, *map(show, proof.drifts)]))
    small, uses_h = proof.function.has(high.epsilon), proof.function.has(high.h)
    parts.append(
        "Criterion (Foster): a chain with one closed class is positive recurrent if some V, "
        "bounded below, has a drift of at most a negative constant in all but finitely many "
        f"states. Take V = {spell(proof.function)}"
        + f", with {h} as below" * (uses_h and not proof.columns)
        + f" and a small {epsilon} > 0" * small
        + (
            f", with a bounded function {h} of the phase."
            if proof.columns
            else ". Its drift at high levels was checked by substitution into the rules:"
        )
    )
    rows = [
        [row.phases, show(row.h), f"{show(row.drift)} {row.rest}".strip()] for row in proof.rows
    ]
    header = ["phases", *(proof.columns or (h * uses_h, "drift of V"))]
    if not header[1]:
        header, rows = header[::2], [row[::2] for row in rows]
    parts += [wide_table(header, rows), *proof.remarks, remark]
    if condition is sympy.true or condition is None:
        return parts
    opening = "The condition is also necessary, apart from equality. Where"
    parts.append(
        ("The drift is not negative. Where" if condition is sympy.false else opening)
        + " the drift is positive, V"
        + f" with -{epsilon} for {epsilon}" * small
        + " grows on average at all high levels"
        + " of that class" * (len(proof.drifts) > 1)
        + ", by steps of bounded mean size, so the chain is not positive recurrent (Tweedie)."
    )
    if proof.homogeneous and not high.notes:
        parts.append(
            "With a drift of zero it is not positive recurrent either: the levels are alike."
        )
    elif condition is not sympy.false:
        parts.append("At equality smaller terms decide; holds(values) looks at those.")
    return parts
