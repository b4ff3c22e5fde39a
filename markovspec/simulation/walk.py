"""The random path itself."""

import math
from bisect import bisect
from collections.abc import Iterator
from typing import Any

import numpy as np

from markovspec.language.laws import Law

from .chain import NO_CLOCK, Chain, Lottery, Node

_RESET = -2  # differs from the clock of every node


def _times(law: Law, rng: np.random.Generator) -> Iterator[float]:
    """Independent times with this law, without end."""
    while True:
        with np.errstate(all="ignore"):  # the walk refuses times that are not finite
            drawn = law.sample(rng, 2048)
        yield from drawn.tolist()


class Walk:
    """A path through a chain. From an absorbing state it begins again at the start."""

    def __init__(self, chain: Chain, seed: int) -> None:
        self.chain, self.rng = chain, np.random.default_rng(seed)
        instance = chain.instance
        self.draws = {clock.rule: _times(clock.law, self.rng).__next__ for clock in instance.clocks}
        self.draws[NO_CLOCK] = lambda: math.inf
        self.node, self.running, self.left = chain.start, _RESET, math.inf

    def advance(self, events: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the next states, and the time in each, which is infinite if it absorbs."""
        chain, draws = self.chain, self.draws
        node, running, left = self.node, self.running, self.left
        path: list[int] = []
        stays: list[float] = []
        target: Any
        picks, waits = self.rng.random(events), self.rng.standard_exponential(events) + 1e-300
        for pick, wait in zip(picks.tolist(), waits.tolist(), strict=True):
            if node.number < 0:
                chain.expand(node)
            if node.clock != running:
                running = node.clock
                left = draws[running]()
            path.append(node.number)
            wait *= node.stay
            if wait < left:
                left -= wait
                stays.append(wait)
                target, restarts = node.moves[bisect(node.cuts, pick)]
                if type(target) is Lottery and (target := chain.draw(node, target)) is None:
                    continue
                if restarts:
                    running = _RESET
                node = target
            else:
                stays.append(left)
                node = chain.start if running == NO_CLOCK else self._outcome(node, pick)
                running = _RESET
        self.node, self.running, self.left = node, running, left
        return np.array(path), np.array(stays)

    def _outcome(self, node: Node, pick: float) -> Node:
        while True:
            target = node.outcomes[bisect(node.outcome_cuts, pick)][0]
            if isinstance(target, Node):
                return target
            if drawn := self.chain.draw(node, target):
                return drawn
            pick = self.chain.random.random()
