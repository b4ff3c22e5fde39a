"""The argument for a model with several unbounded variables, in words."""

from __future__ import annotations

import itertools

import sympy

from markovspec.ergodicity.drift.orthant.cells import Cell
from markovspec.ergodicity.drift.orthant.sums import WeightedSum
from markovspec.ergodicity.lyapunov.clock_rates import MEANS_REMARK
from markovspec.ergodicity.lyapunov.orthant import OrthantProof, SymbolicSums
from markovspec.support.display import wide_table
from markovspec.symbolic.algebra.printing import spell

MOST_ROWS = 16
_CRITERIA = {
    "common": (
        "Criterion (Foster): W is bounded below, and large wherever any variable is. So the chain "
        "is positive recurrent if the drift of W is negative.",
        "If the drift is positive, W grows on average from every far state.",
    ),
    "network": (
        "Criterion (Foster): the sums can be scaled so that none is the largest while its own "
        "variable is small, unless it is a multiple of another. If each has a negative drift, the "
        "largest of them falls over a long enough time, and the chain is positive recurrent.",
        "If a drift is positive, some of the sums grow for ever while the other variables stay "
        "small, and the rules can take the chain there.",
    ),
    "quadrant": (
        "Criterion (Fayolle, Malyshev and Menshikov; with phases, Ozawa): if a variable falls "
        "inside the quadrant, the chain comes to the axis of the other one. There the first stays "
        "small, so the other has the drift of its sum. The chain is positive recurrent if it comes "
        "to some axis, and falls along each one that it comes to.",
        "Otherwise the chain escapes, inside the quadrant or along an axis.",
    ),
}
FLEETING = (
    "A state marked fleeting is left at a rate that grows without bound, and entered at a bounded "
    "one. The drift there is bounded, so it adds nothing in the limit."
)
BOUNDS = (
    "No sum has one drift where {name} is large, since that drift depends on the law of the other "
    "variables. "
)
PUSHES = (
    "It is a mean, with positive weights, of one term for each state on the axis. It is negative "
    "if "
    "all these terms are, and only if one is."
)


def orthant_argument(proof: OrthantProof, is_exact: bool) -> list[str]:
    sums, found = proof.sums, proof.criterion
    signs = list(itertools.chain(*found.regions))
    used = {(sign.of.large, sign.variable): sign.of for sign in signs if sign.of}
    parts = [
        f"The variables {', '.join(sums.cells.names)} are unbounded. Each sum W below has a "
        "bounded "
        "term h, and its drift was checked by substitution into the rules."
    ]
    if added := sums.high.names[len(sums.high.setting.declared.shown) :]:
        parts[0] += f" Variables added for the clocks and turns of the rules: {', '.join(added)}."
    for _, own in sorted(used.items(), key=lambda item: (-len(item[0][0]), item[0][1])):
        parts += _describe(sums, own)
    parts += [FLEETING] * any(own.fleeting for own in used.values())
    parts += [MEANS_REMARK] * bool(sums.cells.general)
    for variable in sorted({sign.variable for sign in signs if sign.of is None}):
        parts.append(
            BOUNDS.format(name=sums.cells.names[variable]) + PUSHES * bool(sums.pushes(variable))
        )
    enough, converse = _CRITERIA[found.kind]
    parts.append(enough)
    if is_exact and proof.sufficient is not sympy.true:
        parts.append(
            f"The condition is also necessary, apart from equality. {converse} At equality, "
            "holds(values) decides if it can."
        )
    elif not is_exact:
        parts.append(converse * found.necessary)
    return parts


def _describe(sums: SymbolicSums, own: WeightedSum) -> list[str]:
    cells, high = sums.cells, sums.high

    def show(value: object) -> str:
        formula = sums.field(value)
        if formula.size > 60:
            return f"(a ratio of {formula.size} terms)"
        return spell(formula.formula().xreplace(high.atoms))

    large = " and ".join(cells.names[i] for i in own.large) or "any variable"
    terms = (
        w.formula().xreplace(high.atoms) * x
        for w, x in zip(own.weights, sums.variables, strict=True)
    )
    total = spell(sympy.Add(*terms)) + f" + {high.h.name}" * bool(own.h)
    opening = f"Where {large} {'are' if len(own.large) > 1 else 'is'} large, W = {total}"
    if own.drift is None:
        return [f"{opening} falls at a rate in proportion to {large}."]
    lines = [f"{opening} has the drift\n    {show(own.drift)}"]
    groups: dict[Cell, list[Cell]] = {}
    for cell in sorted([*own.lasting, *own.fleeting]):
        groups.setdefault(cells.level_off(cell), []).append(cell)
    rows = [
        [
            _label(sums, cell) + " (fleeting)" * all(c in own.fleeting for c in members),
            show(own.h.get(cell, sums.zero)),
        ]
        for cell, members in list(groups.items())[:MOST_ROWS]
    ]
    if own.h or own.fleeting:
        more = f"\nand {len(groups) - MOST_ROWS} more" * (len(groups) > MOST_ROWS)
        lines.append(wide_table(["states", high.h.name], rows) + more)
    return lines


def _label(sums: SymbolicSums, cell: Cell) -> str:
    flat, declared = (
        dict(zip(sums.cells.places, sums.cells.flat, strict=True)),
        sums.high.setting.declared,
    )
    return ", ".join(
        f"{name} >= {value}"
        if value == flat.get(place)
        else f"{name} = {declared.named(place, value)}"
        for place, (name, value) in enumerate(zip(declared.names, cell, strict=True))
    )
