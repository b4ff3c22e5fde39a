"""A derivation of a stability condition in words, for a reader who wants to check it.

The text has the condition, its assumptions, and then the argument: the mean drift of the level at
high levels, the Lyapunov function V for Foster's criterion, a table of V's drift in each set of
phases, and why the condition is also necessary. Nothing is derived here.
"""

from __future__ import annotations

from typing import NamedTuple

import sympy

from markovspec.ergodicity.lyapunov.orthant import OrthantProof
from markovspec.ergodicity.lyapunov.proof import Proof
from markovspec.support.display import paragraphs_of, wide_table
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.shortening import with_names

from .orthant_explanation import added_variables, orthant_argument
from .record import Derivation

LONGEST_PLAIN_CONDITION = 80  # characters; in a longer one, repeated parts get names


class NamedCondition(NamedTuple):
    """A condition with names such as A for its repeated parts, and what each name stands for."""

    condition: sympy.Basic
    meanings: dict[sympy.Symbol, sympy.Expr]


def with_named_parts(derivation: Derivation, condition: sympy.Basic) -> NamedCondition:
    """One of the derivation's conditions, shortened if it is long."""
    if derivation.premises is None or len(spell(condition)) <= LONGEST_PLAIN_CONDITION:
        return NamedCondition(condition, {})
    model = derivation.premises.setting.model
    relations = sorted(condition.atoms(sympy.Rel), key=sympy.default_sort_key)
    every_side = (side for relation in relations for side in relation.args)
    sides = {str(number): side for number, side in enumerate(every_side)}
    short_sides, meanings = with_names(sides, {*model.parameters, *model.names})
    short = {side: short_sides[key] for key, side in sides.items()}
    shortened = {x: x.func(*map(short.get, x.args), evaluate=False) for x in relations}
    return NamedCondition(condition.xreplace(shortened), meanings)


def _in_words(derivation: Derivation, condition: sympy.Basic) -> str:
    condition, meanings = with_named_parts(derivation, condition)
    if not meanings:
        return spell(condition)
    definitions = " and ".join(f"{name} = {spell(part)}" for name, part in meanings.items())
    return f"{spell(condition)}, where {definitions}"


def headline(derivation: Derivation) -> str:
    """The result in a sentence or two, such as "Stable if lambda < c*mu."."""
    condition = derivation.condition
    if condition is None:
        sentences = [f"Undecided: {derivation.reason}."]
        if derivation.sufficient is not None:
            sentences.append(f"Stable if {_in_words(derivation, derivation.sufficient)}.")
        if derivation.necessary is not None:
            sentences.append(f"Stable only if {_in_words(derivation, derivation.necessary)}.")
        return " ".join(sentences)
    if condition not in (sympy.true, sympy.false):
        return f"Stable if {_in_words(derivation, condition)}."
    word = "Stable" if condition else "Unstable"
    has_symbols = derivation.premises is not None and derivation.premises.setting.free
    return f"{word} for all values." if has_symbols else f"{word}."


def explain(derivation: Derivation, assumptions: list[sympy.Basic], on_the_defaults: str) -> str:
    """The whole text. `on_the_defaults` is a sentence to add after the assumptions, or empty."""
    condition, proof = derivation.condition, derivation.proof
    paragraphs = [headline(derivation), _premises(derivation, assumptions), on_the_defaults]
    if isinstance(proof, OrthantProof):
        paragraphs += orthant_argument(proof, is_exact=condition is not None)
        paragraphs += derivation.remarks
    elif proof is not None:
        paragraphs += [_the_level(proof), _the_drift(proof), _the_criterion(proof), _table(proof)]
        paragraphs += [*proof.remarks, *derivation.remarks]
        if condition is not None and condition is not sympy.true and proof.variance is None:
            paragraphs += _necessity(proof, condition)
    elif condition is not None and condition.free_symbols:
        paragraphs.append(
            "The chain is finite, but it has to wait for a Pareto time, whose mean is finite only "
            "if its shape is above 1."
        )
    elif condition is not None:
        paragraphs.append(f"Reason: {derivation.reason}.")
    return paragraphs_of(paragraphs)


def _premises(derivation: Derivation, assumptions: list[sympy.Basic]) -> str:
    sentences = []
    if assumptions:
        sentences.append(f"Assumed: {', '.join(map(spell, assumptions))}.")
    if derivation.premises is not None and derivation.premises.setting.free:
        whole = ", ".join(sorted(map(str, derivation.premises.setting.integers)))
        sentences.append("Symbols are positive" + (f"; whole numbers: {whole}." if whole else "."))
    return " ".join(sentences)


def _the_level(proof: Proof) -> str:
    high = proof.high
    level = high.names[high.place]
    if high.period > 1:
        level = f"{high.level.name} = floor({level} / {high.period})"
    sentences = [f"The level is {level}.", *high.replacements, added_variables(high)]
    if high.setting.model.time.is_discrete:
        sentences.append("Drifts are per turn, and in each slot each rule has one.")
    return " ".join(filter(None, sentences))


def _the_drift(proof: Proof) -> str:
    if not proof.drifts:
        return ""
    where = "" if len(proof.drifts) == 1 else ", in each closed class of phases,"
    lines = [f"Averaged over the phases, its drift at high levels{where} is"]
    lines += [spell(proof.high.in_full(drift)) for drift in proof.drifts]
    return "\n    ".join(lines)


def _the_criterion(proof: Proof) -> str:
    high, function = proof.high, proof.function
    n, h = high.level.name, high.h.name
    if proof.variance is not None:
        base = spell(function.base)
        return (
            f"That drift d of {base} does not decide by its sign alone. The variance of "
            f"{base} per unit of time is v = {spell(high.in_full(proof.variance))} + smaller "
            f"terms. Criterion (Lamperti): if v is of the order {n}**r and 2*{n}*d/v tends to k, "
            "the chain is positive recurrent for k < min(1, r - 1), and is not for a larger k. "
            f"This is Foster's criterion and its converse, for functions like {spell(function)}."
        )
    text = (
        "Criterion (Foster): a chain with one closed class is positive recurrent if some V, "
        "bounded below, has a drift of at most a negative constant in all but finitely many "
        f"states. Take V = {spell(function)}"
    )
    if function.has(high.h) and not proof.headings:
        text += f", with {h} as below"
    if function.has(high.epsilon):
        text += f" and a small {high.epsilon.name} > 0"
    if proof.headings:
        return f"{text}, with a bounded function {h} of the phase."
    return f"{text}. Its drift at high levels was checked by substitution into the rules:"


def _table(proof: Proof) -> str:
    """The phases, h and the drift. The middle column is left out if it has no heading."""
    high = proof.high
    h_heading = high.h.name if proof.function.has(high.h) else ""
    header = ["phases", *(proof.headings or (h_heading, "drift of V"))]
    rows = []
    for row in proof.rows:
        drift = f"{spell(high.in_full(row.drift))} {row.remainder}".strip()
        rows.append([row.phases, spell(high.in_full(row.h)), drift])
    if not header[1]:
        return wide_table(header[::2], [row[::2] for row in rows])
    return wide_table(header, rows)


def _necessity(proof: Proof, condition: sympy.Basic) -> list[str]:
    """Why the chain is not positive recurrent where the condition fails."""
    high = proof.high
    opening = "The condition is also necessary, apart from equality."
    if condition is sympy.false:
        opening = "The drift is not negative."
    function = "V"
    if proof.function.has(high.epsilon):
        function = f"V with -{high.epsilon.name} for {high.epsilon.name}"
    levels = "all high levels of that class" if len(proof.drifts) > 1 else "all high levels"
    paragraphs = [
        f"{opening} Where the drift is positive, {function} grows on average at {levels}, by steps "
        "of bounded mean size, so the chain is not positive recurrent (Tweedie)."
    ]
    if proof.is_homogeneous and high.is_rational:
        paragraphs.append(
            "With a drift of zero it is not positive recurrent either: the levels are alike."
        )
    elif condition is not sympy.false:
        paragraphs.append("At equality smaller terms decide; holds(values) looks at those.")
    return paragraphs
