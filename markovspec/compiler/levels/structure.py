"""The choice of a level, and the name of the block structure that it gives."""

import itertools

import numpy as np

from markovspec.compiler.clocks.actions import during
from markovspec.compiler.evaluation.arrays import integers
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.index import unique_states
from markovspec.compiler.states.transitions import columns_of
from markovspec.core.model import CoreInstance
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, tree
from markovspec_backends import Array

from .state_space import StateSpace
from .tail import RepeatingBlocks


def whole_values(instance: CoreInstance, expr: Expr, states: Array, what: str) -> Array:
    """The value of `expr` in each state, which must be an integer."""
    found = integers(expr, columns_of(instance, states), len(states))
    if not (sound := np.abs(found) < 2**53).all():
        state = instance.spell(states[np.argmin(sound)])
        raise ModelError(
            f'{instance.model.place(what)}: "{expr}" is not an integer in state {state}.'
        )
    return found.astype(np.int64)


def choose_level(space: StateSpace, chain: Chain) -> Expr:
    """The declared level; else the sum of the unbounded variables; else the cheapest one."""
    instance = space.instance
    if instance.model.level is not None:
        return instance.read(instance.model.level, "level")
    weights = [int(place in space.open) for place in range(len(instance.names))]
    if not space.open:
        weights = _cheapest(chain)
    terms = []
    for weight, name in zip(weights, map(tree.name, instance.names), strict=False):
        term = name if abs(weight) == 1 else Expr("mul", tree.num(abs(weight)), name)
        terms += [term if weight > 0 else tree.negate(term)] * (weight != 0)
    return tree.join("add", terms)


def _combinations(count: int) -> list[tuple[int, ...]]:
    """Small integer weights for the variables, simplest first."""
    if count <= 4:
        options = list(itertools.product((1, 0, -1, 2)[: 4 if count <= 3 else 3], repeat=count))
    else:
        single = np.eye(count, dtype=int)
        pairs = [a + b for a, b in itertools.combinations(single, 2)][:100]
        options = [tuple(row.tolist()) for row in (*single, *pairs, single.sum(axis=0))]
    options = [w for w in options if 1 in w and next(filter(None, w)) > 0]
    return sorted(options, key=lambda weights: sum(map(abs, weights)))


def _cheapest(chain: Chain) -> list[int]:
    """Weights whose levels give the smallest sum of cubed block sizes, tridiagonal if possible."""
    states, graph = chain.states[:, : len(chain.instance.user.variables)], chain.graph
    edges = np.arange(0, len(graph.source), 1 + len(graph.source) // 50_000)
    steps = unique_states(states[graph.target[edges]] - states[graph.source[edges]])[0]
    sample = states[:: 1 + len(states) // 50_000 * 2]

    def cost(weights: tuple[int, ...]) -> tuple[bool, float]:
        jumps = steps @ weights
        up, down = max(jumps.max(initial=1), 1), max(-jumps.min(initial=-1), 1)
        sizes = np.unique(sample @ weights, return_counts=True)[1].astype(float)
        return bool(up * down > 1 or len(sizes) < 2), float(up * down * (sizes**3).sum())

    return list(min(_combinations(states.shape[1]), key=cost))


def kind_of_jumps(jumps: Array, single: bool, names: tuple[str, str, str]) -> str:
    """`names` are those for jumps of one level, for long jumps up, and for long jumps down."""
    up, down = jumps.max(initial=0) > 1, jumps.min(initial=0) < -1
    if not up and not down:
        return "birth-death" if single else names[0]
    return "general" if up and down else names[1 if up else 2]


def kind_of_chain(chain: Chain, levels: Array, infinite: bool) -> str:
    """The structure, given the level of each state of a window or of a finite chain."""
    jumps = levels[chain.graph.target] - levels[chain.graph.source]
    single = len(np.unique(levels)) == len(levels) and not chain.instance.clocks
    names = (
        ("LDQBD", "general", "general") if infinite else ("finite QBD", "M/G/1 type", "GI/M/1 type")
    )
    return kind_of_jumps(jumps, single, names)


def steady_level(pattern: RepeatingBlocks) -> int:
    """The lowest level from which the blocks of a homogeneous tail are all the same."""
    tail = pattern.tail
    levels = np.unique([*tail.breakpoints, tail.settled + 1])
    table = pattern.table(np.append(levels := levels[levels > tail.settled], tail.reference))
    return int(levels[(table[:-1] != table[-1]).any(axis=1)].max(initial=tail.settled)) + 1


def kind_of_tail(pattern: RepeatingBlocks) -> str:
    tail, chain = pattern.tail, pattern.chain
    instance, jumps = tail.instance, pattern.mean_jumps()
    jumps = np.where(jumps == pattern.jump, jumps, 2 * np.sign(jumps))
    for clock in instance.clocks:
        if clock.law.phase_count is None:  # in the embedded chain, any number of events add up
            jumps = np.where(during(chain, clock), 2 * jumps, jumps)
    single = len(tail.phases) == 1 and not instance.clocks
    if not pattern.is_homogeneous:
        jumps = np.where(pattern.slope == 0, jumps, 2)
        return kind_of_jumps(jumps, single, ("LDQBD", "general", "general"))
    if pattern.reset.any():
        return (
            "GI/M/1 type" if jumps.max() <= 1 else "M/G/1 type" if jumps.min() >= -1 else "general"
        )
    plain = "QBD" if steady_level(pattern) <= 2 else "QBD with a level-dependent boundary"
    return kind_of_jumps(jumps, single, (plain, "M/G/1 type", "GI/M/1 type"))
