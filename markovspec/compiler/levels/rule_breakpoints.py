"""The values of a variable at which the rules of a model change their form."""

from dataclasses import replace

import numpy as np

from markovspec.compiler.batches.families import Rows, TruncationSettings, guard_of, write_out
from markovspec.compiler.evaluation.breakpoints import Breakpoints
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.transitions import columns_of
from markovspec.language.expressions import tree
from markovspec.language.instance import Instance
from markovspec_backends import Array

SHORTEST = TruncationSettings(sketch=1)


def rule_breakpoints(
    instance: Instance, states: Array, name: str, cut: TruncationSettings = SHORTEST
) -> list[Breakpoints]:
    """The shapes in `name` of the rules, over `states` and the indices that matter in them."""
    shapes, columns = [], columns_of(instance, states)
    for rule in instance.rules:
        parts = [rule.when, rule.rate, *(end for index in rule.each for end in index.ends)]
        for variable, value in rule.do:
            if variable != name or tree.split(value, "add", {name})[1] != tree.name(name):
                parts.append(value)
        if any(name in part.names for part in parts):
            relaxed = replace(
                rule,
                when=tree.split(rule.when, "and", {name})[0],
                rate=tree.split(rule.rate, "mul", {name})[0] if not rule.endless else rule.rate,
            )
            rows = Rows(np.arange(len(states)), columns, rule.rate)
            rows = write_out(instance, relaxed, rows, cut, FLOATS, lambda *_: None)
            for own in filter(None, (rows, rows.witnesses)):
                if own := own.take(own.values(guard_of(relaxed, frozenset(instance.names))) != 0):
                    shapes.append(Breakpoints(name, own.columns).add(*parts))
    return shapes


def merged_breakpoints(shapes: list[Breakpoints], low: int) -> Array:
    marks = np.unique(np.concatenate([[low], *(shape.breakpoints() for shape in shapes)]))
    return marks[marks >= low]
