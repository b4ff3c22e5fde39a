"""Stability of a model whose rules change at levels too high to be listed, such as 10**18.

The level counts the values of the one unbounded variable: singly, or in groups if the rules have a
period. A break point is a level at which some rule changes its form, and it is *far* if the levels
below it are too many to list. Break points are exact integers of any size, and between two of them
the transitions out of a level, its edges, keep their pattern. So the edges are listed at each far
break point, from the lowest up:

- If no edge leads beyond some level, the chain is finite, and so stable.
- Otherwise the drift beyond the last break point decides. A downward drift there makes the chain
  stable whatever happens below. An upward one makes it unstable if the chain can get there.

A `Tail` describes the high levels below the first far change: their phases (the values of the other
variables) and, as its `high_level` pattern, the edges out of one of them. An edge moves the level
by its `jump` plus its `slope` times the level; a `reset` goes to a fixed level; and a *lump* stands
for all the long members of an unbounded batch. The compiler has shown that the chain reaches each
of these phases, and climbs through these levels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from markovspec.compiler.levels.rule_breakpoints import is_step
from markovspec.compiler.levels.tail import RepeatingBlocks, Tail
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.transitions import columns_of
from markovspec.language.expressions import show
from markovspec.large_levels import Breakpoints, Unknown
from markovspec.solvers.graphs.search import components

from .clocks import tail_verdict
from .verdict import Verdict

_MOST_LEVELS = 300  # at which edges are listed; each takes a few milliseconds


@dataclass(frozen=True)
class FarLevels:
    """The tail as it is at each far break point, in order, as far as the chain can go."""

    tails: dict[int, Tail]
    ceiling: int | None  # a level that no edge leads beyond


def far_levels(tail: Tail) -> FarLevels:
    """Raises `Unknown` if the far levels have new phases, faults, or jumps that change form."""
    _require_fixed_jumps(tail)
    # A rule may be special at a break point itself, so the level after the last one is listed too.
    pending = sorted({*tail.far_breakpoints, tail.far_breakpoints[-1] + 1})
    tails: dict[int, Tail] = {}
    with FLOATS.context():
        reach = _longest_rise(tail.high_level)  # of any edge so far
        blocked_from = None  # the first of the latest levels, if none of them has an edge upward
        for level in pending:
            if blocked_from is not None and level - blocked_from >= reach:
                break
            if len(tails) == _MOST_LEVELS:
                raise Unknown(f"the rules change at too many far values of {tail.name}")
            tails[level] = tail.seen_from(level)
            pattern = tails[level].high_level
            _require_same_phases(pattern, tail, level)
            rise = _longest_rise(pattern)
            reach = max(reach, rise)
            blocked_from = None if rise else blocked_from or level
    if blocked_from is None or reach == np.inf:
        return FarLevels(tails, None)
    return FarLevels(tails, blocked_from + max(int(reach) - 1, 0))


def far_verdict(tail: Tail) -> Verdict:
    """The verdict on a tail that has far break points."""
    far = far_levels(tail)
    if far.ceiling is not None:
        last_value = show(tail.first_value(far.ceiling + 1) - 1)
        return Verdict(True, f"{tail.name} never exceeds {last_value}, so the chain is finite")
    last_level, last_tail = list(far.tails.items())[-1]
    verdict = tail_verdict(last_tail)
    reason = f"beyond {tail.name} = {show(tail.first_value(last_level))}, {verdict.reason}"
    reason = reason.replace(", at high levels", ",")
    if verdict.stable is False and not _can_climb(tail, far):
        return Verdict(None, f"{reason}, but it is not known that the chain gets there")
    return replace(verdict, reason=reason)


def _longest_rise(pattern: RepeatingBlocks) -> float:
    """In levels; 0 if no edge leads upward."""
    if (pattern.slope > 0).any() or any(lump.step > 0 for lump in pattern.lumps()):
        return np.inf
    return int(pattern.jump.max(initial=0))


def _require_fixed_jumps(tail: Tail) -> None:
    """Only guards and rates can be read at a far level."""
    columns = columns_of(tail.instance, tail.states([tail.reference]))
    for rule in tail.instance.rules:
        parts = [end for index in rule.each for end in index.ends]
        parts += [v for name, v in rule.do if name != tail.name or not is_step(v, tail.name)]
        with_indices = columns | {index.name: np.ones(1) for index in rule.each}
        if Breakpoints(tail.name, with_indices).add(*parts).far():
            raise Unknown(f'the jumps of rule "{rule.name}" change at a very high {tail.name}')


def _require_same_phases(pattern: RepeatingBlocks, tail: Tail, level: int) -> None:
    where = f"at {tail.name} = {show(tail.first_value(level))}"
    if pattern.transitions.faulty().any():
        raise Unknown(f"a rule has a negative or undefined rate, or leaves a range, {where}")
    if (pattern.chain.graph.target[~pattern.reset] >= len(tail.phases)).any():
        raise Unknown(f"the other variables take new values {where}")


def _edge_set(pattern: RepeatingBlocks) -> set[tuple[int, int, int]]:
    """The source, the target and the jump of each edge with a jump of fixed size."""
    fixed = pattern.slope == 0
    graph = pattern.chain.graph.only(fixed)
    return set(
        zip(*(x.tolist() for x in (graph.source, graph.target, pattern.jump[fixed])), strict=True)
    )


def _can_climb(tail: Tail, far: FarLevels) -> bool:
    """Is it known that the chain reaches all the classes of phases beyond the last break point?

    It climbs through the near levels, so it goes on if all their edges last. If only some last, a
    cycle of phases among those that gains levels is enough: its phases are reached at the near
    levels, and it can be repeated from there past every break point. The chain then gets into the
    closed class of phases out there, if there is only one.
    """
    with FLOATS.context():
        near_edges = _edge_set(tail.high_level)
        far_patterns = [far_tail.high_level for far_tail in far.tails.values()]
    lasting = near_edges.intersection(*map(_edge_set, far_patterns))
    if lasting == near_edges:
        return True
    climbing = np.array([edge for edge in lasting if edge[2] >= 0], dtype=np.int64)
    source, target, jump = climbing.reshape(-1, 3).T
    labels = components(len(tail.phases), source, target)[1]
    last = far_patterns[-1]
    classes = last.chain.graph.only(~last.reset).closed_classes()  # numbered from 0
    has_one_class = classes[: len(tail.phases)].max() == 0
    return bool(has_one_class and ((labels[source] == labels[target]) & (jump > 0)).any())
