"""The choice of a level, and the name of the block structure that the generator then has.

The level is an integer function of the state, and the states of one level form one row of blocks.
The names are those of Neuts, and of Latouche and Ramaswami:

- birth-death: the level moves by one, and has a single state;
- QBD, a quasi-birth-and-death process: it moves by one, with the same blocks at all high levels;
- LDQBD: a QBD whose blocks depend on the level, as with the retrial rate n * theta;
- M/G/1 type: it falls by one at most, but may rise by more;
- GI/M/1 type: it rises by one at most, but may fall by more.
"""

import itertools
from typing import NamedTuple

import numpy as np

from markovspec.compiler.clocks.actions import during
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.index import unique_states
from markovspec.core.model import CoreInstance
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import integers
from markovspec_backends import Array

from .state_space import StateSpace
from .tail import RepeatingBlocks

_SAMPLE = 50_000  # edges or states, by which the cost of a level is judged
_MOST_PAIRS = 100  # sums of two variables that are tried, in a model with many


class StructureNames(NamedTuple):
    """What to call a generator, by the longest jumps of its level."""

    tridiagonal: str
    long_rises: str
    long_falls: str


_LEVEL_DEPENDENT = StructureNames("LDQBD", "general", "general")


def whole_values(instance: CoreInstance, expr: Expr, states: Array, what: str) -> Array:
    """The value of `expr` in each state, which must be an integer. Errors call it `what`."""
    columns = {name: states[:, instance.names.index(name)].astype(float) for name in expr.names}
    values = integers(expr, columns, len(states))
    is_integer = np.abs(values) < 2**53  # false for NaN too
    if not is_integer.all():
        state = instance.spell(states[np.argmin(is_integer)])
        raise ModelError(
            f'{instance.model.place(what)}: "{expr}" is not an integer in state {state}.'
        )
    return values.astype(np.int64)


def choose_level(space: StateSpace, chain: Chain) -> Expr:
    """The declared level; else the sum of the unbounded variables; else the cheapest one."""
    instance = space.instance
    if instance.model.level is not None:
        return instance.read(instance.model.level, "level")
    if space.open:
        return tree.join("add", [tree.name(instance.names[place]) for place in space.open])
    terms = []
    for weight, name in zip(_cheapest_weights(chain), instance.user.variables, strict=True):
        if weight:
            term = tree.times(tree.num(abs(weight)), tree.name(name))
            terms.append(term if weight > 0 else tree.negate(term))
    return tree.join("add", terms)


def _candidate_weights(count: int) -> list[tuple[int, ...]]:
    """Small integer weights for so many variables, simplest first."""
    if count <= 3:
        candidates = list(itertools.product((1, 0, -1, 2), repeat=count))
    elif count == 4:
        candidates = list(itertools.product((1, 0, -1), repeat=count))
    else:
        singles = np.eye(count, dtype=int)
        pairs = [one + other for one, other in itertools.combinations(singles, 2)][:_MOST_PAIRS]
        candidates = [tuple(row.tolist()) for row in (*singles, *pairs, singles.sum(axis=0))]
    # A multiple or the negative of a level is no new one.
    distinct = [
        weights for weights in candidates if 1 in weights and next(filter(None, weights)) > 0
    ]
    return sorted(distinct, key=lambda weights: sum(map(abs, weights)))


def _cheapest_weights(chain: Chain) -> tuple[int, ...]:
    """The weights of the user's variables whose sum is the cheapest level of a finite chain.

    Tridiagonal blocks come first. Then the cost is that of block elimination: the sum of the cubes
    of the levels' sizes, times the longest rise and the longest fall.
    """
    states = chain.states[:, : len(chain.instance.user.variables)]
    graph = chain.graph
    edges = np.arange(0, len(graph.source), 1 + len(graph.source) // _SAMPLE)
    source = graph.source[edges]
    target = graph.target[edges]
    steps = unique_states(np.array([column[target] - column[source] for column in states.T]).T)[0]
    sample = states[:: 1 + len(states) // _SAMPLE * 2]  # an odd stride, which skips no parity
    columns = np.ascontiguousarray(sample.T)

    def cost(weights: tuple[int, ...]) -> tuple[bool, float]:
        jumps = steps @ weights
        bandwidth = max(jumps.max(initial=1), 1) * max(-jumps.min(initial=-1), 1)
        terms = [weight * column for weight, column in zip(weights, columns, strict=True) if weight]
        sizes = _level_sizes(sum(terms[1:], terms[0]))
        return bool(bandwidth > 1 or len(sizes) < 2), float(bandwidth * (sizes**3).sum())

    return min(_candidate_weights(states.shape[1]), key=cost)


def _level_sizes(levels: Array) -> Array:
    """How often each of the distinct levels occurs, as floats."""
    levels = levels - levels.min()
    if levels.max() > len(levels):
        return np.unique(levels, return_counts=True)[1].astype(float)
    sizes = np.bincount(levels)  # counting is quicker than sorting
    return sizes[sizes > 0].astype(float)


def kind_of_jumps(jumps: Array, has_one_phase: bool, names: tuple[str, str, str]) -> str:
    """The structure of a generator whose level changes by `jumps`; see `StructureNames`."""
    tridiagonal, long_rises, long_falls = names
    rises_far = jumps.max(initial=0) > 1
    falls_far = jumps.min(initial=0) < -1
    if rises_far and falls_far:
        return "general"
    if rises_far:
        return long_rises
    if falls_far:
        return long_falls
    return "birth-death" if has_one_phase else tridiagonal


def kind_of_chain(chain: Chain, levels: Array, infinite: bool) -> str:
    """The structure, given the level of each state of a finite chain, or of part of an infinite."""
    jumps = levels[chain.graph.target] - levels[chain.graph.source]
    has_one_phase = len(np.unique(levels)) == len(levels) and not chain.instance.clocks
    finite_names = StructureNames("finite QBD", "M/G/1 type", "GI/M/1 type")
    return kind_of_jumps(jumps, has_one_phase, _LEVEL_DEPENDENT if infinite else finite_names)


def steady_level(blocks: RepeatingBlocks) -> int:
    """For rates that end up constant in the level: the lowest level from which they are so."""
    tail = blocks.tail
    candidates = np.unique([*tail.breakpoints, tail.settled + 1])
    candidates = candidates[candidates > tail.settled]
    rates = blocks.table(np.append(candidates, tail.reference))
    differs = (rates[:-1] != rates[-1]).any(axis=1)
    return int(candidates[differs].max(initial=tail.settled)) + 1


def kind_of_tail(blocks: RepeatingBlocks) -> str:
    """The structure of an infinite generator, from the edges of its high levels."""
    tail = blocks.tail
    instance = tail.instance
    # Only whether a jump is longer than one level matters, so 2 stands for any longer one.
    mean_jumps = blocks.mean_jumps()
    jumps = np.where(mean_jumps == blocks.jump, mean_jumps, 2 * np.sign(mean_jumps))  # batches
    for clock in instance.clocks:
        if clock.law.phase_count is None:  # in the embedded chain, any number of events add up
            jumps = np.where(during(blocks.chain, clock), 2 * jumps, jumps)
    has_one_phase = len(tail.phases) == 1 and not instance.clocks
    if not blocks.is_homogeneous:
        return kind_of_jumps(np.where(blocks.slope == 0, jumps, 2), has_one_phase, _LEVEL_DEPENDENT)
    if blocks.reset.any():  # a disaster: a jump to a fixed level
        if jumps.max() <= 1:
            return "GI/M/1 type"
        return "M/G/1 type" if jumps.min() >= -1 else "general"
    qbd = "QBD" if steady_level(blocks) <= 2 else "QBD with a level-dependent boundary"
    return kind_of_jumps(jumps, has_one_phase, StructureNames(qbd, "M/G/1 type", "GI/M/1 type"))
