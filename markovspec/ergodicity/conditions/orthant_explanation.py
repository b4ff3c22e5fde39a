"""The argument for the stability of a model with several unbounded variables, in words.

The proof has weighted sums W = w . x + h of the unbounded variables x, with a bounded term h. Each
has one drift throughout a region, such as "where the second queue is large". The text gives each
sum, its drift and a table of its h, and then the criterion that turns these drifts into the
condition. A *cell* is a state in which the largest value of a variable stands for all from there
on. Nothing is derived here.
"""

from __future__ import annotations

import itertools

import sympy

from markovspec.ergodicity.drift.orthant.cells import Cell
from markovspec.ergodicity.drift.orthant.sums import WeightedSum
from markovspec.ergodicity.lyapunov.orthant import OrthantProof, SymbolicSums
from markovspec.ergodicity.phase_process.clock_rates import MEANS_REMARK
from markovspec.ergodicity.phase_process.high_level import HighLevel
from markovspec.support.display import wide_table
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.rational_functions import Ratio

MOST_ROWS = 16  # of a table of h
MOST_TERMS = 60  # of a formula that is written out
# For each kind of argument: why its condition is sufficient, and why it is necessary.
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
FLEETING_REMARK = (
    "A state marked fleeting is left at a rate that grows without bound, and entered at a bounded "
    "one. The drift there is bounded, so it adds nothing in the limit."
)
NO_SUM_REMARK = (
    "No sum has one drift where {name} is large, since that drift depends on the law of the other "
    "variables. "
)
AXIS_TERMS_REMARK = (
    "It is a mean, with positive weights, of one term for each state on the axis. It is negative "
    "if all these terms are, and only if one is."
)


def added_variables(high: HighLevel) -> str:
    """A sentence on the variables that the compiler has added to the user's; or nothing."""
    added = high.names[len(high.setting.model.user.variables) :]
    if not added:
        return ""
    return f"Variables added for the clocks and turns of the rules: {', '.join(added)}."


def orthant_argument(proof: OrthantProof, is_exact: bool) -> list[str]:
    """The paragraphs. `is_exact` says that the sufficient condition is also necessary."""
    sums, names = proof.sums, proof.sums.cells.names
    signs = list(itertools.chain(*proof.criterion.regions))
    opening = (
        f"The variables {', '.join(names)} are unbounded. Each sum W below has a bounded term h, "
        f"and its drift was checked by substitution into the rules. {added_variables(sums.high)}"
    )
    paragraphs = [opening.strip()]
    # Each sum once, and first those for the regions in which most variables are large.
    used = {
        (-len(sign.of.large), sign.variable, sign.of.large): sign.of for sign in signs if sign.of
    }
    for key in sorted(used):
        paragraphs += _describe(sums, used[key])
    if any(total.fleeting for total in used.values()):
        paragraphs.append(FLEETING_REMARK)
    if sums.cells.general:
        paragraphs.append(MEANS_REMARK)
    for variable in sorted({sign.variable for sign in signs if sign.of is None}):
        bounds = AXIS_TERMS_REMARK if sums.axis_terms(variable) else ""
        paragraphs.append(NO_SUM_REMARK.format(name=names[variable]) + bounds)
    criterion, converse = _CRITERIA[proof.criterion.kind]
    paragraphs.append(criterion)
    if is_exact and proof.sufficient is not sympy.true:
        paragraphs.append(
            f"The condition is also necessary, apart from equality. {converse} At equality, "
            "holds(values) decides if it can."
        )
    elif not is_exact and proof.criterion.necessary:
        paragraphs.append(converse)
    return paragraphs


def _describe(sums: SymbolicSums, total: WeightedSum) -> list[str]:
    """A sentence on a weighted sum and its drift, and the table of its h if it has one."""
    high = sums.high
    large = " and ".join(sums.cells.names[number] for number in total.large) or "any variable"
    weights = (high.in_full(weight.formula()) for weight in total.weights)
    formula = spell(sympy.Add(*(w * x for w, x in zip(weights, sums.variables, strict=True))))
    if total.h:
        formula += f" + {high.h.name}"
    opening = f"Where {large} {'are' if len(total.large) > 1 else 'is'} large, W = {formula}"
    if total.drift is None:
        return [f"{opening} falls at a rate in proportion to {large}."]
    sentence = f"{opening} has the drift\n    {_spelled(sums, total.drift)}"
    return [sentence, _table(sums, total)] if total.h or total.fleeting else [sentence]


def _table(sums: SymbolicSums, total: WeightedSum) -> str:
    """The values of h, with one row for the cells that no test in the rules tells apart."""
    groups: dict[Cell, list[Cell]] = {}
    for cell in sorted([*total.lasting, *total.fleeting]):
        groups.setdefault(sums.cells.level_off(cell), []).append(cell)
    rows = []
    for lowest, members in itertools.islice(groups.items(), MOST_ROWS):
        mark = " (fleeting)" if all(cell in total.fleeting for cell in members) else ""
        rows.append(
            [_label(sums, lowest) + mark, _spelled(sums, total.h.get(lowest) or sums.field.zero)]
        )
    table = wide_table(["states", sums.high.h.name], rows)
    return f"{table}\nand {len(groups) - MOST_ROWS} more" if len(groups) > MOST_ROWS else table


def _spelled(sums: SymbolicSums, value: Ratio) -> str:
    if value.size > MOST_TERMS:
        return f"(a ratio of {value.size} terms)"
    return spell(sums.high.in_full(value.formula()))


def _label(sums: SymbolicSums, cell: Cell) -> str:
    """A cell as text, such as "a >= 1, b = 0, s = busy"."""
    model = sums.high.setting.model
    last_change = dict(zip(sums.cells.places, sums.cells.flat, strict=True))
    parts = []
    for place, (name, value) in enumerate(zip(model.names, cell, strict=True)):
        if value == last_change.get(place):
            parts.append(f"{name} >= {value}")
        else:
            parts.append(f"{name} = {model.named(place, value)}")
    return ", ".join(parts)
