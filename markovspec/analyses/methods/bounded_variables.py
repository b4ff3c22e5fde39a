"""A model with several unbounded variables, cut down to one with a single one.

All but one get an upper end, their truncation level or *top*, at which any jump beyond it stops.
They are then part of the phase, and the compiler can find the pattern of the high levels, as it
does for any model with one unbounded variable. A solution of that model is handed back as a list
of states, with the rows from which the error of each top is judged.
"""

from dataclasses import replace

import numpy as np

from markovspec.analyses.truncation.tail_error import TruncationBoundary, stretch
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.levels.state_space import survey
from markovspec.compiler.levels.tail import Tail
from markovspec.compiler.states.index import Index, unique_states
from markovspec.core.model import CoreInstance
from markovspec.language.expressions import Expr, tree
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array


def compiled(instance: CoreInstance) -> BlockGenerator:
    return BlockGenerator(**vars(survey(instance)))


def with_ends(instance: CoreInstance, tops: Tops) -> CoreInstance:
    """The model in which some variables end at `tops`, where any jump beyond them stops."""
    ends = {instance.names[place]: tree.num(top) for place, top in tops.items()}

    def stopped(name: str, value: Expr) -> tuple[str, Expr]:
        return name, Expr("min", value, ends[name]) if name in ends else value

    rules = [replace(r, do=tuple(stopped(*step) for step in r.do)) for r in instance.rules]
    high = tuple(tops.get(place, end) for place, end in enumerate(instance.high))
    return replace(instance, high=high, rules=tuple(rules))


def require_known_states(generator: BlockGenerator, states: Array) -> None:
    """Raise `Unsuitable` if stopped jumps lead to low states that the model never reaches."""
    assert generator.window is not None
    half_way = (np.array(generator.caps) + np.array(generator.instance.low)) / 2
    low_states = states[(states <= half_way).all(axis=1)]
    if (Index(generator.window.states).find(low_states) < 0).any():
        raise Unsuitable("the truncation leads to new states")


def last_stretches(tail: Tail, states: Array, tops: Tops) -> tuple[TruncationBoundary, ...]:
    """For each truncated variable, those of the listed `states` that lie next to its top."""
    phase = np.zeros(len(states), dtype=np.int64)  # the values of the variables without a top
    if len(tops) < states.shape[1]:
        phase = unique_states(np.delete(states, list(tops), axis=1))[1]
    none_undone = np.zeros(len(states))
    ends = []
    for place, top in tops.items():
        length = stretch(top - tail.instance.low[place], tail.period)
        stretches_below = (top - states[:, place]) // length
        rows = np.flatnonzero(stretches_below == 1), np.flatnonzero(stretches_below == 0)
        ends.append(TruncationBoundary(place, length, rows, phase, none_undone))
    return tuple(ends)
