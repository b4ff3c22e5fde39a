"""The random path of a simulated model: a generalized semi-Markov process.

In continuous time, each step is a race. The rules with rates together give one exponential time
(Gillespie's direct method), and each running clock has a remaining time, which was drawn from its
law when it started. The first of these fires. After the jump, clocks are started or dropped until
there are as many as the new state asks for. A paused clock keeps its remaining time.

In discrete time, the rules take their turns within each slot, and a clock counts its own turns.
"""

import math
from bisect import bisect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from markovspec.errors import ModelError
from markovspec.language.binding import Clock, bind
from markovspec.language.expressions import tree
from markovspec.language.laws import Law

from .actions import Action, State, remembered
from .chain import Chain, Move, Node, RandomMember
from .customers import Customers
from .families import Scope

# Times are drawn in growing lots. A law that reads the state may be needed only a few times.
_FIRST_LOT = 32
_LARGEST_LOT = 2048
_SHORTEST_WAIT = 1e-300  # so that an infinite mean stay gives an infinite time, and not 0 * inf
_SPENT = -1.0  # in place of the remaining time of a customer's clock that has just fired


def _times(law: Law, generator: np.random.Generator) -> Iterator[float]:
    """Independent times with this law, without end."""
    lot = _FIRST_LOT if law.arguments else _LARGEST_LOT  # a call to scipy is slow
    while True:
        with np.errstate(all="ignore"):  # a time that is not finite is refused later
            times = law.sample(generator, lot)
        yield from times.tolist()
        lot = min(4 * lot, _LARGEST_LOT)


class Path(NamedTuple):
    nodes: np.ndarray  # their numbers
    stays: np.ndarray  # the time in each; infinite if it absorbs


class _Firing(NamedTuple):
    rule: int
    wait: float  # from the last jump
    owner: int | None  # the place in line of the customer whose clock it is


class Walk:
    """A path through a chain. From an absorbing state it begins again at the start.

    `customers` are told of each firing. Where they own the clocks of a rule, these are kept in the
    order of their line, and a customer who leaves takes its clock away.
    """

    def __init__(self, chain: Chain, seed: int, customers: Customers | None = None) -> None:
        self.chain = chain
        self.node = chain.start
        self._now = 0.0
        self._customers = customers
        self._owned = customers.clocks.owned if customers else frozenset[int]()
        self._watched_clocks = customers.clocks if customers and customers.clocks.matter else None
        self._generator = np.random.default_rng(seed)
        self._fresh_times = {clock.rule: self._source(clock) for clock in chain.instance.clocks}
        self._remaining: dict[int, list[float]] = {}  # of all clocks, by the numbers of their rules

    def _source(self, clock: Clock) -> Callable[[State], Iterator[float]]:
        """From a state, to the times of a clock that starts there."""
        by_law: dict[Law, Iterator[float]] = {}

        def times(scope: Scope) -> Iterator[float]:
            state = {name: tree.num(value) for name, value in scope.items()}
            law = clock.law.mapped(lambda expr: bind(expr, state))
            try:
                law.check_for(self.chain.slotted)
            except ModelError as error:
                raise self.chain.actions[clock.rule].located(tuple(scope.values()), error) from None
            return by_law.setdefault(law, _times(law, self._generator))

        return remembered(self.chain.instance.names, clock.law.names, times)

    def _enter(self, node: Node) -> None:
        """Start clocks, and drop some at random, until there are as many as the state asks for."""
        if node.number < 0:
            self.chain.expand(node)
        if self._watched_clocks:
            self._watched_clocks.enter(node)
        if self._remaining.keys() != node.clocks.keys():
            self._remaining = {rule: self._remaining.get(rule, []) for rule in node.clocks}
        for rule, times in self._remaining.items():
            copies = node.clocks[rule].copies
            if rule in self._owned and _SPENT in times:  # its owner has stayed, and starts anew
                times[times.index(_SPENT)] = next(self._fresh_times[rule](node.state))
            while len(times) < copies:
                times.append(next(self._fresh_times[rule](node.state)))
            while len(times) > copies:
                del times[self.chain.random.randrange(len(times))]

    def _jump(self, target: Node, action: Action | None, owner: int | None = None) -> Node:
        """The effects of a firing on the clocks and the customers. Returns its target."""
        if action is None:
            return target
        for rule in action.restarts:
            self._remaining.pop(rule, None)
        if self._customers:
            places = self._customers.observe(self._now, action.rule.name, target.state, owner)
            for rule in self._owned.intersection(self._remaining):
                for place in places:
                    del self._remaining[rule][place]
        return target

    def _follow(
        self,
        node: Node,
        moves: list[Move],
        cuts: list[float],
        pick: float,
        owner: int | None = None,
    ) -> Node:
        """Follow one of some moves, of which one must happen. `pick` is uniform on 0..1."""
        while True:
            target, action = moves[bisect(cuts, pick)]
            drawn = self.chain.draw(node, target) if isinstance(target, RandomMember) else target
            if drawn is not None:
                return self._jump(drawn, action, owner)
            pick = self.chain.random.random()

    def advance(self, events: int) -> Path:
        """The next so many jumps, or slots."""
        if self.chain.slotted:
            return Path(np.array([self._slot() for _ in range(events)]), np.ones(events))
        chain = self.chain
        node = self.node
        numbers: list[int] = []
        stays: list[float] = []
        has_side_effects = bool(self._customers or self._fresh_times)  # if not, a jump is quicker
        picks = self._generator.random(events)
        unit_waits = self._generator.standard_exponential(events) + _SHORTEST_WAIT
        for pick, unit_wait in zip(picks.tolist(), unit_waits.tolist(), strict=True):
            if node.number < 0 or self._remaining or node.clocks:
                self._enter(node)
            numbers.append(node.number)
            wait = unit_wait * node.stay
            firing = self._run_clocks(node, wait) if self._remaining else None
            if firing is not None:
                rule, wait, owner = firing
                self._now += wait
                timer = node.clocks[rule]
                node = self._follow(node, timer.outcomes, timer.cuts, pick, owner)
            elif wait == math.inf:
                node = chain.start
                self._remaining = {}
            else:
                self._now += wait
                target, action = node.moves[bisect(node.cuts, pick)]
                drawn = target if isinstance(target, Node) else chain.draw(node, target)
                if drawn is not None:  # or else it was thinned out, and the state stays
                    node = self._jump(drawn, action) if has_side_effects else drawn
            stays.append(wait)
        self.node = node
        return Path(np.array(numbers), np.array(stays))

    def _run_clocks(self, node: Node, wait: float) -> _Firing | None:
        """Let time pass for `wait`, or until a clock fires. In a tie, the first rule's does."""
        running = [rule for rule, timer in node.clocks.items() if not timer.paused]
        first = None
        for rule in running:
            soonest = min(self._remaining[rule])
            if soonest < wait or (soonest == wait and first is None):
                wait = soonest
                first = rule
        place = -1 if first is None else self._remaining[first].index(wait)
        for rule in running:
            self._remaining[rule] = [time - wait for time in self._remaining[rule]]
        if first is None:
            return None
        if first in self._owned:
            self._remaining[first][place] = _SPENT
            return _Firing(first, wait, owner=place)
        del self._remaining[first][place]
        return _Firing(first, wait, owner=None)

    def _slot(self) -> int:
        """Let each rule take its turn. Returns the number of the node in which the slot began."""
        first = node = self.node
        self._now += 1
        for turn in range(len(self.chain.actions) or 1):
            if node.number < 0 or self._remaining or node.clocks:
                self._enter(node)
            node = self._take_turn(node, turn)
        self.node = node
        return first.number

    def _take_turn(self, node: Node, rule: int) -> Node:
        """The node after one rule's turn."""
        uniform = self.chain.random.random
        timer = node.clocks.get(rule)
        if timer is not None and not timer.paused:
            self._remaining[rule][0] -= 1
            if self._remaining[rule][0] <= 0:
                self._remaining[rule].clear()
                return self._follow(node, timer.outcomes, timer.cuts, uniform())
        target, action = node.moves[bisect(node.cuts, uniform())]
        drawn = self.chain.draw(node, target) if isinstance(target, RandomMember) else target
        if drawn is not None:
            return self._jump(drawn, action)
        if node.stay < 1:  # the bounds sum to more than 1, and the probabilities nearly to 1
            return self._follow(node, node.moves, node.cuts, uniform())
        return self.chain.following(node, node.state)
