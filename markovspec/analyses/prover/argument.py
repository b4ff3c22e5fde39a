"""The proof behind a set of intervals, in words."""

from __future__ import annotations

from collections.abc import Mapping

from markovspec.proof.certificate import Proposal
from markovspec.proof.rules import Rules

from .prover import Prover

MEAN = (
    "Let Q be the generator. For each reward f, a solver proposed a function h. Every stationary "
    "law "
    "gives Qh the mean 0, so the mean of f lies between the least and the greatest value of f + Qh."
)
TAIL = (
    "There h is 0, and V = w(phase) * ({ratio})**{name} has QV below a negative constant. For each "
    "of the {classes} phases that is the sign of a polynomial in {name}, which was read from its "
    "coefficients, so it holds at every level. By Foster's criterion the chain is positive "
    "recurrent. A multiple of -QV exceeds the distance of f + Qh from the interval throughout the "
    "tail. The same multiple of the largest QV below the tail has been added to both ends."
)
PATHS = (
    "Let Q be the generator, and f the rate of reaching the target, or 1 for the time. A solver "
    "proposed a function h with f + Qh near 0, and a function V with QV < 0 in every state from "
    "which the target can be reached. So paths stop, and the true value lies within A * V of h, "
    "where A is the largest |f + Qh| over the least -QV."
)
INSTANTS = (
    "Turns within a slot, and the steps of a geometric batch, are states of their own. A mean over "
    "time is the ratio of two such intervals: that of f and that of 1, both where time passes."
)


def argument(prover: Prover, subject: Mapping[str, str]) -> list[str]:
    instance, parts = prover.instance, [PATHS if subject else MEAN]
    parts += dict.fromkeys(map(_window, prover.proposals))
    parts += [INSTANTS] * (not subject and Rules(instance, None).has_instants)
    parts.append(
        "All this was checked in integers, or in balls for irrational numbers, with a bound for "
        "each rounding. The checker reads the rules itself, and trusts no solver."
    )
    return parts


def _window(proposal: Proposal) -> str:
    window = proposal.checker.window
    count = f"{int(window.near.sum()):,} states"
    if not window.classes:
        return f"The {count} that matter are closed under the rules, and were checked one by one."
    name = window.rules.instance.names[window.rules.level or 0]
    return (
        f"The {count} with {name} < {window.cut.near} were checked one by one. Together with the "
        "tail beyond them, they are closed under the rules. "
        + TAIL.format(ratio=proposal.ratio, name=name, classes=len(window.classes))
    )
