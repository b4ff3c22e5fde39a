"""The proof behind a set of intervals, in words, for the method `explain` of a result of `certify`.

A stationary mean is bounded by an approximate solution h of Poisson's equation on the low levels,
and by a Lyapunov function V that satisfies Foster's criterion on all high ones. A passage is
bounded by the same two functions on a finite, stopped chain. The texts here state those arguments,
and are filled in with the sizes that the checker went through. Nothing is computed or proved in
this file.
"""

from __future__ import annotations

from collections.abc import Mapping

from markovspec.proof.certificate import Proposal
from markovspec.proof.rules import Rules

from .prover import Prover

MEAN = (
    "Let Q be the generator. For each reward f, a solver proposed a function h. Every stationary "
    "law gives Qh the mean 0, so the mean of f lies between the least and the greatest value of "
    "f + Qh."
)
TAIL = (
    "In the tail h is 0, and V = w(phase) * ({ratio})**{name}, with a positive weight w for each "
    "phase, has QV below a negative constant. For each of the {classes} phases that is the sign of "
    "a polynomial in {name}, which was read from its coefficients, so it holds at every level. By "
    "Foster's criterion the chain is positive recurrent. Throughout the tail, a multiple of -QV "
    "exceeds the distance of f + Qh from the range of its values below the tail. As V is bounded "
    "below, QV has a mean of at least 0. So that range holds the mean of f, once it is widened by "
    "the same multiple of the largest QV below the tail."
)
PATHS = (
    "Let Q be the generator, and f the rate of reaching the target, or 1 for the time. A solver "
    "proposed a function h with f + Qh near 0, and a function V with QV < 0 in every state from "
    "which the target can be reached. So paths stop, and the true value lies within A * V of h, "
    "where A is the largest |f + Qh| over the least -QV."
)
UNTIMED_STATES = (
    "The rules of a slot act one after another, and a geometric batch comes one customer at a "
    "time. The states between those steps belong to the chain, but take none of the model's time. "
    "So a mean over time is the ratio of two such intervals: for f and for 1, each set to 0 there."
)
ARITHMETIC = (
    "All this was checked in integers, or in balls for irrational numbers, with a bound for each "
    "rounding. The checker reads the rules itself, and trusts no solver."
)


def argument(prover: Prover, subject: Mapping[str, str]) -> list[str]:
    """The paragraphs of the proof. `subject` is empty for the stationary law, and otherwise names a
    maximum or a passage."""
    if not prover.proposals:
        return ["Nothing has been proved yet. Ask for an interval first."]
    paragraphs = [PATHS if subject else MEAN]
    paragraphs += dict.fromkeys(map(_states_checked, prover.proposals))  # each text once
    if not subject and Rules(prover.model, None).has_untimed_states:
        paragraphs.append(UNTIMED_STATES)
    return [*paragraphs, ARITHMETIC]


def _states_checked(proposal: Proposal) -> str:
    """Which states one proposal lists, and how it covers the levels beyond them."""
    space = proposal.checker.space
    count = f"{int(space.near.sum()):,} states"
    if not space.classes:
        return f"The {count} that matter are closed under the rules, and were checked one by one."
    level = space.rules.model.names[space.place]
    return (
        f"The {count} with {level} < {space.cut.near} were checked one by one. Together with the "
        "tail beyond them, they are closed under the rules. "
        + TAIL.format(ratio=proposal.ratio, name=level, classes=len(space.classes))
    )
