"""The shape of the whole state space: finite, with a regular tail, or neither.

A window of low levels is explored and enlarged until the phases of its upper levels repeat, lead
to no new phase, and keep their edges at every breakpoint of the rules up to infinity.
"""

import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from markovspec.compiler.batches.families import Rows, TruncationSettings, mass_of
from markovspec.compiler.batches.series import INFINITE, series
from markovspec.compiler.evaluation.breakpoints import FARTHEST, Breakpoints, degree
from markovspec.compiler.states.chain import FLOATS, Chain, two_classes
from markovspec.compiler.states.index import Index, lowered, unique_states
from markovspec.compiler.states.memo import Memo, skeleton
from markovspec.compiler.states.search import explore
from markovspec.compiler.states.transitions import Firing, Transitions, columns_of
from markovspec.core.model import CoreInstance, CoreRule
from markovspec.errors import MarkovSpecError
from markovspec.language.expressions import Expr, tree
from markovspec.language.jumps import Range
from markovspec.support.limits import limits, require
from markovspec_backends import Array

from .rule_breakpoints import merged_breakpoints, rule_breakpoints
from .tail import Tail

ROUGH = TruncationSettings(negligible=1e-6, most=64)


@dataclass(frozen=True)
class StateSpace:
    """`caps` bound a window that holds every change of form. `open` lists the variables that
    leave every window. If there is one, `tail` describes its high levels, or `reason` says why not.

    The `window` tells which states and edges there are. Its rates may be those of other values.
    """

    instance: CoreInstance
    caps: tuple[float, ...]
    open: tuple[int, ...] = ()
    window: Chain | None = None
    tail: Tail | None = None
    reason: str = ""
    recurrent_found: list[Array] = field(default_factory=list)  # filled on first use

    def capped(self, tops: dict[int, int]) -> tuple[float, ...]:
        return tuple(tops.get(place, cap) for place, cap in enumerate(self.caps))

    def recurrent_state(self) -> Array:
        """A state of the closed class. Raises `ModelError` if the window leads to several."""
        if not self.recurrent_found:
            self.recurrent_found.append(self._find_recurrent())
        return self.recurrent_found[0]

    def _find_recurrent(self) -> Array:
        chain, caps = self.window, self.caps
        assert chain is not None
        for attempt in itertools.count():
            rows = _class_members(chain, self)
            if len(rows) == 1:
                break
            if attempt == 3 or chain.inside > 500_000:
                raise two_classes(chain, rows[:2])
            caps = _doubled(self.instance, caps, self.open)
            chain = explore(self.instance, replace(ROUGH, caps=caps))
        return chain.states[rows[0]]


def _class_members(chain: Chain, space: StateSpace) -> list[int]:
    """A state of each closed class. States near the edge of the window may only look closed."""
    graph, low = chain.graph, np.array(space.instance.low)
    classes = graph.closed_classes()
    core = (chain.states <= (np.array(space.caps) + low) / 2).all(axis=1)
    core[: chain.inside] |= classes[: chain.inside] >= 0
    kept = graph.reached(np.flatnonzero(core), backward=True)
    rows, classes = np.flatnonzero(kept), graph.among(kept).closed_classes()
    order = np.lexsort((chain.instant[rows], ~core[rows]))
    labels, first = np.unique(classes[order], return_index=True)
    return rows[order[first[labels >= 0]]].tolist()


def _doubled(
    instance: CoreInstance, caps: tuple[float, ...], places: tuple[int, ...]
) -> tuple[float, ...]:
    lows = instance.low
    return tuple(2 * cap - lows[p] if p in places else cap for p, cap in enumerate(caps))


_surveys: Memo[StateSpace] = Memo(
    lambda space: 0.1 + len(space.window.rule if space.window else ()) / 1e6
)


def survey(instance: CoreInstance) -> StateSpace:
    """Find which variables are unbounded in effect, and from where the levels repeat."""
    unbounded = instance.unbounded
    caps = tuple(
        math.inf if high is not None else max(low + 2 * (start - low), int(last)) + 8
        for low, high, start, last in zip(
            instance.low, instance.high, instance.start, instance.starts.max(axis=0), strict=True
        )
    )
    if not unbounded:
        return StateSpace(instance, caps)
    instance = replace(instance, rules=tuple(_unbind(instance, rule) for rule in instance.rules))
    known = _surveys.get(skeleton(instance), lambda: _search(instance, caps))
    return replace(
        known,
        instance=instance,
        window=known.window and replace(known.window, instance=instance),
        tail=known.tail and replace(known.tail, instance=instance),
    )


def _search(instance: CoreInstance, caps: tuple[float, ...]) -> StateSpace:
    unbounded, rounds = instance.unbounded, dict.fromkeys(instance.unbounded, "")
    while True:
        require("levels", max(caps[p] - instance.low[p] for p in unbounded), "Finding the tail")
        chain = explore(instance, replace(ROUGH, caps=caps))
        leaving = tuple(p for p in unbounded if chain.states[:, p].max() > caps[p])
        if len(leaving) < len(unbounded) and chain.lossy.any():  # one long jump may still leave
            reach = int(sum(caps[p] - instance.low[p] for p in unbounded))
            chain = explore(
                instance, TruncationSettings(negligible=0, most=4 * reach + 256, caps=caps)
            )
            leaving = tuple(p for p in unbounded if chain.states[:, p].max() > caps[p])
        # Variables that are compared take turns in leaving, as each is held back by another's cap.
        rounds = {p: record + "01"[p in leaving] for p, record in rounds.items()}
        leaving = tuple(p for p in unbounded if p in leaving or rounds[p].count("10") > 1)
        space = StateSpace(instance, caps, leaving, chain)
        if len(leaving) == 1:
            found = _TailSearch(space, chain).run()
        else:
            found = _without_tail(space, chain, "more than one variable is unbounded")
        if isinstance(found, StateSpace):
            return found
        caps = found


def _unbind(instance: CoreInstance, rule: CoreRule) -> CoreRule:
    """A family such as "k in 1..n" with fixed masses, as an unbounded one with a guard."""
    names = {instance.names[place] for place in instance.unbounded}
    index = rule.each[-1] if rule.each else None
    if index is None or index.high is None or not names & index.high.names:
        return rule
    guard = Expr("and", Expr("le", tree.name(index.name), index.high), rule.when)
    wider = replace(rule, when=guard, each=(*rule.each[:-1], Range(index.name, index.low, None)))
    mass = mass_of(wider, frozenset(instance.names))[1]
    try:
        fixed = mass.names == {index.name} and index.low.op == "num"
        if fixed and series(mass, index.name, int(index.low.value)).table(1)[1][0] < INFINITE:
            return wider
    except MarkovSpecError:
        pass  # the masses cannot be summed, and need not be
    return rule


def _without_tail(space: StateSpace, chain: Chain, reason: str) -> StateSpace | tuple[float, ...]:
    """The space, once its window is well past the constants in the rules; or else larger caps."""
    instance, tops = space.instance, {}
    corner = lowered(instance, chain.states, space.open)
    for place in space.open:
        low = instance.low[place]
        marks = []
        for height in (0, 1_000_003, 3_000_017)[: 1 + 2 * (len(space.open) > 1)]:
            states = corner.copy()
            states[:, space.open] += height
            marks.append(
                merged_breakpoints(rule_breakpoints(instance, states, instance.names[place]), low)
            )
        # Some changes show only where the other variables are large, and do not move with them.
        last = max(marks[0][-1], np.intersect1d(marks[-1], marks[len(marks) // 2])[-1])
        if space.caps[place] < (needed := 2 * int(last) - low):
            tops[place] = min(needed, 4 * int(space.caps[place]) - 3 * low)
    return space.capped(tops) if tops else replace(space, reason=reason if space.open else "")


class _TailSearch:
    def __init__(self, space: StateSpace, chain: Chain) -> None:
        self.space, self.chain, self.instance = space, chain, space.instance
        self.position = place = space.open[0]
        self.name, self.low = self.instance.names[place], self.instance.low[place]
        self.height = int(space.caps[place]) - self.low
        self.offset = chain.states[:, place] - self.low
        flat = chain.states.copy()
        flat[:, place] = self.low
        self.kinds, self.kind = unique_states(flat)  # the values of the other variables
        require("phases", len(self.kinds), "A level")

    def run(self) -> StateSpace | tuple[float, ...]:
        far = self.kinds.copy()
        far[:, self.position] = FARTHEST
        if reason := self._irregularity(far):
            return _without_tail(self.space, self.chain, reason)
        shapes = rule_breakpoints(self.instance, far, self.name)
        period = math.lcm(*(shape.period or 0 for shape in shapes))
        if not 0 < period <= 1000:
            reason = f'the rules do not settle into a short period in "{self.name}"'
            return _without_tail(self.space, self.chain, reason)
        tail = self._repeating(period, shapes)
        if tail is None:
            enough = 64 * (len(self.kinds) + period) + 4 * self._longest_jump()
            if self.height > max(enough, 4 * (merged_breakpoints(shapes, self.low)[-1] - self.low)):
                return replace(self.space, reason="the phases of the levels do not repeat")
            return _doubled(self.instance, self.space.caps, self.space.open)
        return self._confirmed(tail)

    def _longest_jump(self) -> int:
        graph = self.chain.graph
        return int(np.abs(self.offset[graph.target] - self.offset[graph.source]).max())

    def _irregularity(self, far: Array) -> str:
        columns, names = columns_of(self.instance, far), frozenset(self.instance.names)
        for rule in self.instance.rules:
            ends = [end for index in rule.each for end in index.ends if self.name in end.names]
            if any(end.names - names or degree(end, self.name, columns, 1) != 0 for end in ends):
                return f'the family of rule "{rule.name}" grows with "{self.name}"'
            if rule.endless and self.name in mass_of(rule, names)[1].names:
                return f'the masses of rule "{rule.name}" change with "{self.name}"'
        return ""

    def _repeating(self, period: int, shapes: list[Breakpoints]) -> Tail | None:
        """The tail that the middle of the window suggests, if its phases repeat there."""
        inside = self.chain.inside
        require("memory", 4 * (self.height + 1) * len(self.kinds), "Finding the tail")
        seen = np.zeros((self.height + 1, len(self.kinds)), dtype=bool)
        seen[self.offset[:inside], self.kind[:inside]] = True
        begin, end = self.height // 2, self.height * 3 // 4 + 1
        for width in range(period, min((end - begin) // 2, 1000) + 1, period):
            differs = (seen[: end - width] != seen[width:end]).any(axis=1)
            if not differs[begin:].any() and seen[begin:end].any():
                settled = -(-(np.flatnonzero(differs).max(initial=-1) + 1) // width)
                residue, kind = np.nonzero(seen[settled * width : (settled + 1) * width])
                phases = self.kinds[kind]
                phases[:, self.position] += residue
                marks = np.unique((merged_breakpoints(shapes, self.low) - self.low) // width)
                rational = all(shape.rational for shape in shapes)
                return Tail(
                    self.instance, self.position, width, phases, int(settled), marks, rational
                )
        return None

    def _confirmed(self, tail: Tail) -> StateSpace | tuple[float, ...]:
        """Check the guess against the edges at all breakpoints, and find where they last change."""
        middle, marks = self.height // 2 // tail.period + 1, tail.breakpoints
        levels = np.unique(
            [*marks, *(marks + 1), middle, middle + 1, tail.reference, 2 * tail.reference]
        )
        size, phases = max(200_000 // len(tail.phases), 2), Index(tail.phases)
        lower, upper = levels[levels < middle], levels[levels >= middle]
        probe = _Probe(tail, np.append(lower[-size:], upper[:size]))
        probe.check(middle)
        model, slopes = probe.edges(middle), probe.slopes(middle)
        curved = any(((slope != 0) & (slope != -1)).any() for slope in slopes)
        outside = self.chain.states[self.chain.inside :]
        arrivals = np.vstack([outside, *(f.target[tail.level(f.target) >= middle] for f in model)])
        graph = self.chain.graph
        leaps = tail.level(self.chain.states[graph.source]) < middle
        leaps &= (graph.target >= self.chain.inside) & np.array(
            [not rule.endless for rule in self.instance.rules]
        )[self.chain.rule]
        strange = (phases.find(tail.shifted(arrivals, -tail.level(arrivals))) < 0).any()
        if leaps.any() or strange or (curved and middle <= tail.horizon):
            return _doubled(self.instance, self.space.caps, self.space.open)
        for number, level in enumerate(upper.tolist()):
            if number and number % size == 0:
                probe = _Probe(tail, upper[number : number + size])
            probe.check(level)
            if not probe.same(level, middle, model, slopes):
                if level >= tail.reference and self.height > 2 * tail.first_value(
                    tail.horizon + 64
                ):
                    return replace(self.space, reason="the rules never stop changing their form")
                rises = any((tail.level(f.target) > level).any() for f in probe.edges(level))
                if level > limits.levels and rises and level + 1 in probe.levels:
                    probe.check(level + 1)  # too far to explore, but a fault there says more
                higher = (
                    2 * (level + 1) * tail.period if level < tail.reference else 2 * self.height
                )
                return self.space.capped({self.position: self.low + max(higher, self.height + 4)})
        settled = tail.settled
        for number, level in enumerate(lower[::-1].tolist()):
            if level <= settled:
                break
            if level not in probe.levels:
                probe = _Probe(tail, lower[::-1][number : number + size])
            if not probe.same(level, middle, model, slopes):
                settled = level
        return replace(self.space, tail=replace(tail, settled=settled))


class _Probe:
    """The edges of the tail's phases at some levels."""

    def __init__(self, tail: Tail, levels: Array) -> None:
        self.tail, self.levels = tail, levels.tolist()
        self.moves = Transitions(
            tail.instance, tail.states(levels), TruncationSettings(sketch=tail.period), FLOATS
        )
        self.faulty = np.asarray(self.moves.faulty().reshape(len(levels), -1).any(axis=1))

    def _span(self, level: int) -> tuple[int, int]:
        number, size = self.levels.index(level), len(self.tail.phases)
        return number * size, (number + 1) * size

    def check(self, level: int) -> None:
        self.moves.check(np.arange(*self._span(level)))

    def edges(self, level: int) -> list[Firing]:
        span, result = self._span(level), []
        for firing in self.moves.firings:
            part = slice(*np.searchsorted(firing.rows.source, span))
            rows = Rows(firing.rows.source[part] - span[0], {}, tree.ONE)
            result.append(Firing(rows, firing.target[part], firing.rate[part]))
        return result

    def slopes(self, level: int) -> list[Array]:
        """For each edge: 0 if its target follows the level, -1 if it is fixed, and so on."""
        place, period = self.tail.position, self.tail.period
        return [
            (b.target[:, place] - a.target[:, place]) / period - 1
            if len(a.rate) == len(b.rate)
            else 0 * a.rate
            for a, b in zip(self.edges(level), self.edges(level + 1), strict=True)
        ]

    def same(self, level: int, other: int, theirs: list[Firing], slopes: list[Array]) -> bool:
        """Are the edges at `level` those at the `other` level, moved up or down?"""
        if self.faulty[self.levels.index(level)]:
            return False
        tail, place = self.tail, self.tail.position
        for ours, known, slope in zip(self.edges(level), theirs, slopes, strict=True):
            if not np.array_equal(ours.rows.source, known.rows.source) or len(slope) != len(
                ours.rate
            ):
                return False
            change = ours.target - known.target
            expected = (1 + slope) * (level - other) * tail.period
            # Targets that are neither fixed nor at a fixed distance are not compared.
            change[:, place] = ((slope == 0) | (slope == -1)) & (change[:, place] != expected)
            if change.any():
                return False
        return True
