"""The random path itself."""

import math
from bisect import bisect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from markovspec.errors import ModelError
from markovspec.language.expressions import tree
from markovspec.language.instance import Clock, bind
from markovspec.language.laws import Law

from .chain import Action, Chain, Lottery, Move, Node, State, remembered
from .families import Scope


def _times(law: Law, rng: np.random.Generator) -> Iterator[float]:
    """Independent times with this law, without end."""
    count = 8 if law.arguments else 2048
    while True:
        with np.errstate(all="ignore"):  # the walk refuses times that are not finite
            drawn = law.sample(rng, count := min(4 * count, 2048))
        yield from drawn.tolist()


class Walk:
    """A path through a chain. From an absorbing state it begins again at the start.

    `left` has the remaining times of the clocks that run or are paused, by the places of their
    rules. `observe`, if it is set, is told of each firing: its time, its rule and both states.
    """

    def __init__(self, chain: Chain, seed: int) -> None:
        self.chain, self.rng = chain, np.random.default_rng(seed)
        self.draws = {clock.rule: self._source(clock) for clock in chain.instance.clocks}
        self.node, self.left, self.now = chain.start, dict[int, list[float]](), 0.0
        self.observe: Callable[[float, Action, State, State], None] | None = None

    def _source(self, clock: Clock) -> Callable[[State], Iterator[float]]:
        """The times of a clock that starts in a state."""
        instance, known = self.chain.instance, dict[Law, Iterator[float]]()

        def times(scope: Scope) -> Iterator[float]:
            state = {name: tree.num(value) for name, value in scope.items()}
            law = clock.law.mapped(lambda expr: bind(expr, state))
            try:
                law.check_for(self.chain.slotted)
            except ModelError as error:
                raise self.chain.actions[clock.rule].located(tuple(scope.values()), error) from None
            return known.setdefault(law, _times(law, self.rng))

        return remembered(instance.names, clock.law.names, times)

    def _enter(self, node: Node) -> None:
        """Start clocks, and drop some at random, until there are as many as the state asks for."""
        if node.number < 0:
            self.chain.expand(node)
        left = self.left
        if left.keys() != node.clocks.keys():
            left = self.left = {rule: left.get(rule, []) for rule in node.clocks}
        for rule, times in left.items():
            while len(times) != (copies := node.clocks[rule].copies):
                if len(times) < copies:
                    times.append(next(self.draws[rule](node.state)))
                else:
                    del times[self.chain.random.randrange(len(times))]

    def _jump(self, node: Node, target: Node, action: Action | None) -> Node:
        if action is not None:
            for rule in action.restarts:
                self.left.pop(rule, None)
            if self.observe:
                self.observe(self.now, action, node.state, target.state)
        return target

    def _draw(self, node: Node, moves: list[Move], cuts: list[float], pick: float) -> Node:
        """Follow one of some moves, of which one must happen."""
        while True:
            target, action = moves[bisect(cuts, pick)]
            if drawn := self.chain.draw(node, target) if type(target) is Lottery else target:
                assert isinstance(drawn, Node)
                return self._jump(node, drawn, action)
            pick = self.chain.random.random()

    def advance(self, events: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the next states, and the time in each, which is infinite if it absorbs."""
        if self.chain.slotted:
            return np.array([self._slot() for _ in range(events)]), np.ones(events)
        chain, node, path, stays = self.chain, self.node, list[int](), list[float]()
        target: Any
        picks, waits = self.rng.random(events), self.rng.standard_exponential(events) + 1e-300
        for pick, wait in zip(picks.tolist(), waits.tolist(), strict=True):
            if node.number < 0 or self.left or node.clocks:
                self._enter(node)
            path.append(node.number)
            wait *= node.stay
            fires = self._run_clocks(node, wait) if self.left else None
            wait = wait if fires is None else fires[1]
            stays.append(wait)
            if fires is not None:
                self.now += wait
                node = self._draw(node, *node.clocks[fires[0]][2:], pick)
            elif wait == math.inf:
                node, self.left = chain.start, {}
            else:
                self.now += wait
                target, action = node.moves[bisect(node.cuts, pick)]
                if type(target) is not Lottery or (target := chain.draw(node, target)):
                    node = self._jump(node, target, action)
        self.node = node
        return np.array(path), np.array(stays)

    def _run_clocks(self, node: Node, wait: float) -> tuple[int, float] | None:
        """Let time pass for `wait`, or until a clock fires. Then give its rule and that time."""
        running = [rule for rule, clock in node.clocks.items() if not clock.paused]
        first, fires = wait, None
        for rule in running:
            if (soonest := min(self.left[rule])) < first or (soonest == first and fires is None):
                first, fires = soonest, rule
        if fires is not None:
            self.left[fires].remove(first)
        for rule in running:
            self.left[rule] = [time - first for time in self.left[rule]]
        return None if fires is None else (fires, first)

    def _slot(self) -> int:
        """Let each rule take its turn. Returns the number of the state before."""
        first = node = self.node
        random, self.now = self.chain.random.random, self.now + 1
        for turn in range(len(self.chain.actions) or 1):
            if node.number < 0 or self.left or node.clocks:
                self._enter(node)
            if (clock := node.clocks.get(turn)) is not None and not clock.paused:
                self.left[turn][0] -= 1
                if self.left[turn][0] <= 0:
                    self.left[turn].clear()
                    node = self._draw(node, clock.outcomes, clock.cuts, random())
                    continue
            target, action = node.moves[bisect(node.cuts, random())]
            drawn = self.chain.draw(node, target) if isinstance(target, Lottery) else target
            if drawn is not None:
                node = self._jump(node, drawn, action)
            elif node.stay < 1:  # the bounds sum to more than 1, and the probabilities nearly to 1
                node = self._draw(node, node.moves, node.cuts, random())
            else:
                node = self.chain.following(node, node.state)
        self.node = node
        return first.number
