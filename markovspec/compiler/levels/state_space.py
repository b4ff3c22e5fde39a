"""The shape of a model's whole state space: finite, with repeating levels, or neither.

A variable that is declared without an upper end may still be bounded by the guards. So the survey
explores a *window*: the states that the start reaches while each such variable stays below a *cap*.
The variables that leave the window are *open*. The window is enlarged until it holds every change
in the form of the rules, and then there are three cases:

- No variable is open, and the chain is finite.
- One is open. It is the level, and the values of the others are the phase. From some level on, all
  levels usually have the same phases and the same pattern of edges: that is the *tail*.
- Several are open, or the levels do not repeat. Such a chain is solved by truncation alone.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.batches.series import INFINITE, series
from markovspec.compiler.batches.unbounded import mass_of
from markovspec.compiler.states.chain import Chain, two_classes
from markovspec.compiler.states.index import lowered
from markovspec.compiler.states.memo import Memo, skeleton
from markovspec.compiler.states.search import explore
from markovspec.core.model import CoreInstance, CoreRule
from markovspec.errors import MarkovSpecError
from markovspec.language.expressions import Expr, tree
from markovspec.language.jumps import Range
from markovspec.support.limits import require
from markovspec_backends import Array

from .cancellation import without_cancellation
from .rule_breakpoints import merged_breakpoints, rule_breakpoints
from .tail import Tail
from .tail_search import LargerWindow, NoTail, find_tail

Caps = tuple[float, ...]  # for each variable, its last value in the window; infinite if bounded

ROUGH = TruncationSettings(negligible=1e-6, most=64)  # enough of a batch law to see its edges
_FIRST_HEIGHT = 8  # values of an unbounded variable above its start, in the first window
# To tell apart closed classes that only meet higher up, the window is doubled a few times.
_DOUBLINGS = 3
_LARGEST_DOUBLED = 500_000  # states
# Two unrelated heights for the other open variables. A break point that is the same at both does
# not move with them. They only size the first window: no result is concluded from them.
_HEIGHTS = (1_000_003, 3_000_017)


@dataclass(frozen=True)
class StateSpace:
    """What the survey has found.

    `open` has the positions of the variables that leave every window. If there is exactly one,
    `tail` describes its high levels, or `reason` says why they do not repeat. The `window` tells
    which states and edges there are up to the `caps`. Its rates may be those of other parameter
    values, and it is None if all variables are declared with an upper end.
    """

    instance: CoreInstance
    caps: Caps
    open: tuple[int, ...] = ()
    window: Chain | None = None
    tail: Tail | None = None
    reason: str = ""
    # Filled on first use. It is a list so that the copies for other values share it.
    recurrent_found: list[Array] = field(default_factory=list)

    def capped(self, tops: dict[int, int]) -> Caps:
        """The caps, with `tops` for the variables in these positions."""
        return tuple(tops.get(place, cap) for place, cap in enumerate(self.caps))

    def recurrent_state(self) -> Array:
        """A state of the closed class. Raises `ModelError` if the window leads to several."""
        if not self.recurrent_found:
            self.recurrent_found.append(self._find_recurrent())
        return self.recurrent_found[0]

    def _find_recurrent(self) -> Array:
        assert self.window is not None
        chain = self.window
        caps = self.caps
        doublings = 0
        while True:
            members = self._class_members(chain)
            is_last_window = doublings == _DOUBLINGS or chain.inside > _LARGEST_DOUBLED
            # A state that is left and never entered again may only look closed, as all its ways
            # back pass outside the window.
            if len(members) == 1 and (is_last_window or _recurs(chain, members[0])):
                return chain.states[members[0]]
            if is_last_window:
                raise two_classes(chain, members[:2])
            caps = _doubled(self.instance, caps, self.open)
            chain = explore(self.instance, replace(ROUGH, caps=caps))
            doublings += 1

    def _class_members(self, chain: Chain) -> list[int]:
        """The number of one state in each closed class of a window.

        States near its edge may look closed only because their way back lies outside. So only those
        count that lead to the lower half of the window, or to a class that is truly closed.
        """
        graph = chain.graph
        half_way = (np.array(self.caps) + np.array(self.instance.low)) / 2
        is_sure = (chain.states <= half_way).all(axis=1)
        is_sure[: chain.inside] |= graph.closed_classes()[: chain.inside] >= 0
        counted = graph.reached(np.flatnonzero(is_sure), backward=True)
        states = np.flatnonzero(counted)
        classes = graph.among(counted).closed_classes()
        # From each class, prefer a state that is sure and in which time passes.
        preferred = np.lexsort((chain.instant[states], ~is_sure[states]))
        labels, first = np.unique(classes[preferred], return_index=True)
        return states[preferred[first[labels >= 0]]].tolist()


def _recurs(chain: Chain, state: int) -> bool:
    """Is the state with this number never left, or can a path within the window return to it?"""
    graph = chain.graph
    is_left = ((graph.source == state) & (graph.target != state)).any()
    return not is_left or graph.class_of(state).sum() > 1


def _weight_in_memo(space: StateSpace) -> float:
    """At most ten surveys are kept, with a million edges in all."""
    return 0.1 + (len(space.window.rule) if space.window else 0) / 1e6


_surveys: Memo[StateSpace] = Memo(_weight_in_memo)


def survey(instance: CoreInstance) -> StateSpace:
    """Find which variables are unbounded in effect, and from which level on the levels repeat."""
    caps = _first_caps(instance)
    if not instance.unbounded:
        return StateSpace(instance, caps)
    unbounded = {instance.names[place] for place in instance.unbounded}
    rules = [replace(r, rate=without_cancellation(r.rate, unbounded)) for r in instance.rules]
    instance = replace(instance, rules=tuple(_with_fixed_range(instance, r) for r in rules))
    known = _surveys.get(skeleton(instance), lambda: _search(instance, caps))
    return replace(
        known,
        instance=instance,
        window=known.window and replace(known.window, instance=instance),
        tail=known.tail and replace(known.tail, instance=instance),
    )


def _first_caps(instance: CoreInstance) -> Caps:
    """Caps with the start in the lower half of the window, and any other start within it."""
    highest_starts = instance.starts.max(axis=0)
    caps = [math.inf] * len(instance.names)
    for place in instance.unbounded:
        doubled_start = 2 * instance.start[place] - instance.low[place]
        caps[place] = max(doubled_start, int(highest_starts[place])) + _FIRST_HEIGHT
    return tuple(caps)


def _doubled(instance: CoreInstance, caps: Caps, places: tuple[int, ...]) -> Caps:
    """The caps of a window that is twice as high in these variables."""
    return tuple(
        2 * cap - instance.low[place] if place in places else cap for place, cap in enumerate(caps)
    )


def _with_fixed_range(instance: CoreInstance, rule: CoreRule) -> CoreRule:
    """A family such as "k in 1..n", as "k in 1.." with the guard k <= n, if it is summable.

    Its levels then repeat, although the number of its members grows with the level.
    """
    index = rule.each[-1] if rule.each else None
    unbounded = {instance.names[place] for place in instance.unbounded}
    if index is None or index.high is None or unbounded.isdisjoint(index.high.names):
        return rule
    guard = Expr("and", Expr("le", tree.name(index.name), index.high), rule.when)
    wider = replace(rule, when=guard, each=(*rule.each[:-1], Range(index.name, index.low, None)))
    mass = mass_of(wider, frozenset(instance.names)).mass
    if mass.names != {index.name} or index.low.op != "num":
        return rule
    try:
        is_summable = series(mass, index.name, int(index.low.value)).total < INFINITE
    except MarkovSpecError:
        return rule  # the masses cannot be summed, and need not be
    return wider if is_summable else rule


def _search(instance: CoreInstance, caps: Caps) -> StateSpace:
    """Enlarge the window from `caps` on, until it shows the shape of the state space."""
    unbounded = instance.unbounded
    returns = dict.fromkeys(unbounded, 0)  # how often a variable left one window but not the next
    left_before: tuple[int, ...] = ()
    held_back: set[int] = set()  # the variables that grow only as the caps of others do
    while True:
        heights = [caps[place] - instance.low[place] for place in unbounded]
        require("levels", max(heights), "Finding the tail")
        window = explore(instance, replace(ROUGH, caps=caps))
        if len(_leaving(window, caps)) < len(unbounded) and window.lossy.any():
            # One of the long jumps that were cut off may still leave the window.
            uncut = TruncationSettings(negligible=0, most=4 * int(sum(heights)) + 256, caps=caps)
            window = explore(instance, uncut)
        leaving = _leaving(window, caps)
        # Variables that are compared take turns in leaving, as each is held back by another's cap.
        for place in set(left_before).difference(leaving):
            returns[place] += 1
            if returns[place] > 1:
                held_back.add(place)
        left_before = leaving
        open_places = tuple(place for place in unbounded if place in leaving or place in held_back)
        space = StateSpace(instance, caps, open_places, window)

        if len(open_places) == 1:
            outcome = find_tail(window, open_places[0], int(caps[open_places[0]]))
        else:
            outcome = NoTail("more than one variable is unbounded" if open_places else "")
        if isinstance(outcome, Tail):
            return replace(space, tail=outcome)
        if isinstance(outcome, LargerWindow):
            caps = space.capped({open_places[0]: outcome.cap})
            continue
        higher_caps = {} if outcome.is_final else _caps_past_break_points(space, window)
        if higher_caps:
            caps = space.capped(higher_caps)
        elif growing := _growing_with_others(space, window):
            held_back.update(growing)
        else:
            return replace(space, reason=outcome.reason)


def _growing_with_others(space: StateSpace, window: Chain) -> list[int]:
    """The variables that stay in the window, but reach higher once the open ones may.

    An example is the number of customers in some phase, which never exceeds the number of all.
    """
    others = [place for place in space.instance.unbounded if place not in space.open]
    if not space.open or not others:
        return []
    caps = _doubled(space.instance, space.caps, space.open)
    larger = explore(space.instance, replace(ROUGH, caps=caps)).states.max(axis=0)
    return [place for place in others if larger[place] > window.states[:, place].max()]


def _leaving(window: Chain, caps: Caps) -> tuple[int, ...]:
    """The positions of the variables that some jump takes beyond their caps."""
    unbounded = window.instance.unbounded
    return tuple(place for place in unbounded if window.states[:, place].max() > caps[place])


def _caps_past_break_points(space: StateSpace, window: Chain) -> dict[int, int]:
    """Higher caps for the open variables whose window is not yet twice as high as the last value
    at which a rule changes its form. A cap grows at most fourfold at a time."""
    instance = space.instance
    lowest_states = lowered(instance, window.states, space.open)

    def break_points(place: int, height: int) -> Array:
        states = lowest_states.copy()
        states[:, [other for other in space.open if other != place]] += height
        changes = rule_breakpoints(instance, states, instance.names[place])
        return merged_breakpoints(changes, instance.low[place])

    higher_caps = {}
    for place in space.open:
        last = break_points(place, 0)[-1]
        if len(space.open) > 1:  # some changes show only where the other variables are large
            fixed = np.intersect1d(
                break_points(place, _HEIGHTS[0]), break_points(place, _HEIGHTS[1])
            )
            last = max(last, fixed[-1])
        low = instance.low[place]
        needed = low + 2 * (int(last) - low)
        if space.caps[place] < needed:
            higher_caps[place] = min(needed, low + 4 * (int(space.caps[place]) - low))
    return higher_caps
