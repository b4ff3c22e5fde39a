"""What can happen in each state of a simulated model: tables that are built on the first visit.

For a state, the table lists the moves of all rules that have a rate, with their total rate and the
cut points that divide the interval 0..1 among them. So a step of Gillespie's direct method is one
exponential time and one bisection. It also lists the clocks that run there, each with its outcomes.

In discrete time the rules take turns within a slot. A table is then for a state and a turn, and
holds the probabilities of that one rule, with a further move by which nothing fires.

A rule may be a family with very many members, such as all batch sizes. Its members then come in
*blocks*, each with an upper bound on their rates, and one is drawn by thinning when it is needed.
"""

from __future__ import annotations

import itertools
import math
import random
from dataclasses import dataclass
from typing import NamedTuple

from markovspec.errors import AccuracyError, LimitError, ModelError
from markovspec.language.expressions import is_integer, show
from markovspec.language.instance import Instance
from markovspec.language.laws import SUM_TOLERANCE
from markovspec.support.limits import require

from .actions import Action, Members, State
from .families import LARGEST_CHECKED, Block, Family, Meter

_BYTES_PER_MOVE = 400  # of the Python objects in a table
# Between these total rates, the times that are drawn and their sums fit floats.
_SLOWEST_RATE = 1e-280
_FASTEST_RATE = 1e280
# By this much the bounds on a rule's probabilities may pass 1. The bias is of its square.
_LOOSEST_BOUND = 1e-4


class Node:
    """A state, and in discrete time whose turn it is. `Chain.expand` fills in its table."""

    __slots__ = ("clocks", "cuts", "moves", "number", "state", "stay", "turn")

    number: int  # in the order of expansion; -1 until then
    moves: list[Move]  # by rules with a rate or a probability
    cuts: list[float]  # these divide 0..1 among the moves
    stay: float  # the mean time until one of the moves
    clocks: dict[int, Timer]  # those that run or are paused here, by the numbers of their rules

    def __init__(self, state: State, turn: int) -> None:
        self.state = state
        self.turn = turn
        self.number = -1

    @property
    def targets(self) -> list[Node | RandomMember]:
        """Where its moves and the outcomes of its clocks lead."""
        outcomes = (move for clock in self.clocks.values() for move in clock.outcomes)
        return [move.target for move in (*self.moves, *outcomes)]


class Timer(NamedTuple):
    """The clocks of one rule in one state."""

    copies: int
    paused: bool
    outcomes: list[Move]
    cuts: list[float]  # these divide 0..1 among the outcomes


@dataclass(frozen=True, slots=True)
class RandomMember:
    """Stands for the target of a block of a family, one of whose members is drawn each time."""

    action: Action
    family: Family
    block: Block


class Move(NamedTuple):
    target: Node | RandomMember
    action: Action | None  # None if a turn passes without a firing


class Chain:
    """The nodes that have been met so far."""

    def __init__(self, instance: Instance, seed: int) -> None:
        self.instance = instance
        self.slotted = instance.declared.slotted
        self.meter = Meter()
        self.random = random.Random(seed)
        self.actions = [
            Action(instance, rule, written, self.meter)
            for rule, written in zip(instance.rules, instance.declared.rules, strict=True)
        ]
        self._nodes: dict[tuple[State, int], Node] = {}
        self._stored_moves = 0
        self.expanded: list[Node] = []  # by their numbers
        self.start = self._node(instance.start, 0)

    def _node(self, state: State, turn: int) -> Node:
        key = (state, turn)
        return self._nodes.get(key) or self._nodes.setdefault(key, Node(state, turn))

    def following(self, node: Node, state: State) -> Node:
        """The node of `state`, after a jump out of `node`."""
        turn = (node.turn + 1) % (len(self.actions) or 1) if self.slotted else 0
        return self._node(state, turn)

    def expand(self, node: Node) -> None:
        """Fill in a node's table. A fault of a rule in this state is a `ModelError`."""
        node.clocks = {}
        node.moves = []
        rates: list[float] = []
        for position, action in enumerate(self.actions):
            try:
                rates += self._add_rule(node, position, action)
            except (ModelError, LimitError) as error:
                raise action.located(node.state, error) from None
        total = sum(rates)
        if self.slotted:
            # A block is drawn by a bound on its probabilities, so the total may be above 1.
            may_be_thinned = any(type(move.target) is RandomMember for move in node.moves)
            if total < 1 - float(SUM_TOLERANCE) or may_be_thinned:
                node.moves.append(Move(self.following(node, node.state), None))
                rates.append(max(1 - total, 0))
        elif rates and not _SLOWEST_RATE < total < _FASTEST_RATE:
            raise AccuracyError(
                f"in state {self.instance.spell(node.state)}, the total rate is beyond the range "
                "of floats.\nMeasure time in another unit."
            )
        node.cuts = _cuts(rates)
        node.stay = 1 / total if total else math.inf
        node.number = len(self.expanded)
        self.expanded.append(node)
        self._stored_moves += 2 + len(node.targets)  # the node itself takes about two
        self.meter.charge(len(self.actions) + len(node.moves))
        require("memory", self._stored_moves * _BYTES_PER_MOVE, "Keeping the simulated states")

    def _add_rule(self, node: Node, position: int, action: Action) -> list[float]:
        """Add one rule's moves or its clock to a table. Returns the rates of the new moves."""
        has_turn = not self.slotted or position == node.turn
        has_clock = action.rule.after is not None
        if not has_clock and not has_turn:
            return []
        members = action.members(node.state)
        copies = self._copies(node, action) if members.blocks else 0
        if not copies:
            return []
        is_paused = bool(action.paused(node.state))
        can_fire = has_turn and not is_paused
        blocks = [block for block in members.blocks if can_fire and block.most > 0]
        moves = [Move(to, action) for to in self._targets(node, action, members.family, blocks)]
        rates = [members.factor * block.most * block.count for block in blocks]
        if has_clock:
            _check_total(members, "weights")
            node.clocks[position] = Timer(copies, is_paused, moves, _cuts(rates))
            return []
        if self.slotted:
            _check_total(members, "probabilities")
        node.moves += moves
        return rates

    def _copies(self, node: Node, action: Action) -> int:
        copies = action.copies(node.state)
        if not (copies >= 0 and is_integer(copies)):
            raise ModelError(f'the number of copies, "{action.written.copies}", is {show(copies)}.')
        return int(copies)

    def _targets(
        self, node: Node, action: Action, family: Family, blocks: list[Block]
    ) -> list[Node | RandomMember]:
        """Where each block leads."""
        targets = [
            self.following(node, action.target(node.state, block.indices))
            if block.count == 1
            else RandomMember(action, family, block)
            for block in blocks
        ]
        # A jump that leaves the range only for a large index might never be drawn, so try one.
        for block in reversed(blocks):
            if block.count == 1:
                continue
            index = family.each[-1].name
            if block.indices[index] < LARGEST_CHECKED:
                last = min(block.indices[index] + block.count - 1, LARGEST_CHECKED)
                indices = {**block.indices, index: last}
                if family.member({**action.scope(node.state), **indices}):
                    action.target(node.state, indices)
                break
        return targets

    def draw(self, node: Node, choice: RandomMember) -> Node | None:
        """Where a random member of a block leads, or None if the one drawn is thinned out."""
        action = choice.action
        block = choice.block
        index = choice.family.each[-1].name
        indices = {
            **block.indices,
            index: block.indices[index] + self.random.randrange(block.count),
        }
        try:
            rate = choice.family.member({**action.scope(node.state), **indices})
            if rate is None or self.random.random() * block.most >= rate:
                return None
            return self.following(node, action.target(node.state, indices))
        except (ModelError, LimitError) as error:
            raise action.located(node.state, error) from None


def _check_total(members: Members, noun: str) -> None:
    """A clock's "weights" must sum to 1, and the "probabilities" of a rule to at most 1."""
    least = members.factor * math.fsum(block.least * block.count for block in members.blocks)
    most = members.factor * math.fsum(block.most * block.count for block in members.blocks)
    digits = 13 if most - least < 1e-12 else 3  # as many as the bounds agree in
    total = f"the {noun} sum to {(least + most) / 2:.{digits}g}"
    is_above = least > 1 + SUM_TOLERANCE
    if noun == "weights":
        if is_above or most < 1 - SUM_TOLERANCE:
            raise ModelError(
                f'{total} and not to 1.\nLet "weight" be the probability of each outcome.'
            )
    elif is_above:
        raise ModelError(f"{total}, which is above 1.")
    elif least <= 1 < most - _LOOSEST_BOUND:
        raise ModelError("its probabilities fall too slowly to be drawn.\nBound the index.")


def _cuts(sizes: list[float]) -> list[float]:
    """The points that divide 0..1 in proportion to `sizes`."""
    sums = list(itertools.accumulate(sizes))
    return [partial / sums[-1] for partial in sums[:-1]]
