"""The Markov chain of a model: all moves out of a state, read from the rules as the manual defines
them. This is the reading that the checker of proofs relies on. It shares nothing with the compiler.

A state is the values of the model's variables, followed by one `Extra`. That holds what else it
takes to make the process Markov: the phases of its clocks, and the following.

- In discrete time the rules take turns within a slot. Each turn is a state, which is left at the
  total rate 1, with the rule's probabilities as rates.
- A geometric batch arrives one customer at a time, through a run of states that are left at the
  total rate 1 too.

Neither changes the order of the jumps. So a mean over time in the model is a mean over the `timed`
states of this chain: those at the end of a slot, and not within a batch.

For a first passage the chain is stopped, in one of the two states `WON` and `LOST`.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

from markovspec.language.expressions import Expr, tree

from .actions import Action, in_range, positive_or_none
from .batches import Point, Run
from .binding import BoundModel
from .clocks import Clock, Running
from .expressions import holds
from .values import Value, divide, minus

State = tuple[Any, ...]
Move = tuple[Value, State, int]  # a rate, a target, and the number of the rule that fires
NO_RULE = -1  # in a move that is only a change of phase, a turn without a jump, or part of a batch
WON: State = ("won",)
LOST: State = ("lost",)


class Extra(NamedTuple):
    """The last entry of a state."""

    clocks: tuple[Running, ...] = ()  # for each rule that has a clock
    turn: int = 0  # in discrete time, the rule whose turn it is
    busy: bool = False  # has a busy period begun?
    # The rule whose jump is under way, and the run of its batch. The chain begins with a jump of
    # NO_RULE to the start, by which the first clocks are set.
    batch: tuple[int, Run | None] | None = None


class Stop(NamedTuple):
    """A path ends where `won` holds, or else where `lost` does.

    With `idle`, both count only in the first busy period: once `idle` has been false. The path is
    also lost when that period ends.
    """

    won: Expr
    lost: Expr = tree.FALSE
    idle: Expr | None = None


def timed(state: State) -> bool:
    """Does the model's time pass in this state?"""
    return len(state) > 1 and not state[-1].turn and state[-1].batch is None


class Rules:
    """The moves of the chain. `level` is the place of the variable that may be a `LevelFunction`,
    so that one call gives the moves at all high levels."""

    def __init__(self, model: BoundModel, level: int | None, stop: Stop | None = None) -> None:
        self.model = model
        self.level = level
        self.stop = stop
        self.slotted = model.declared.slotted
        self.actions = [Action(model, rule, level, self._ends_path) for rule in model.rules]
        self.clocks = {
            number: Clock(self.actions[number], law) for number, law in model.laws.items()
        }
        self.has_untimed_states = self.slotted or any(action.is_batch for action in self.actions)
        self.start: State = (*model.start, Extra(((),) * len(self.clocks), batch=(NO_RULE, None)))
        self._in_range = functools.partial(in_range, model, level)
        self._jumps_keep_extra = not (self.clocks or stop or self.slotted)

    def moves(self, state: State) -> list[Move]:
        """The moves whose rate is not plainly 0. Several may have the same target."""
        point = state[:-1]
        extra = state[-1]
        if extra.batch is not None:
            return self._batch_moves(point, extra)
        moves: list[Move] = []
        for number in [extra.turn] if self.slotted else range(len(self.actions)):
            if number in self.clocks:
                moves += self._clock_moves(number, point, extra)
                continue
            for rate, target, run in self.actions[number].outcomes(point):
                if self._jumps_keep_extra and run is None:  # a short cut for the commonest case
                    moves.append((rate, (*target, extra), number))
                else:
                    moves += self._jump(rate, target, run, extra, number, fires=True)
        if self.slotted:
            no_jump = positive_or_none(minus(1, sum(rate for rate, _, _ in moves)))
            if no_jump is not None:
                moves += self._jump(no_jump, point, None, extra)
        return moves

    def _batch_moves(self, point: Point, extra: Extra) -> list[Move]:
        """From within a batch: it takes one more step, or ends here."""
        assert extra.batch is not None
        number, run = extra.batch
        if run is None:
            return self._jump(1, point, None, extra, number)
        ends = run.ends(point)
        following, rest = run.next(point)
        goes_on = self._jump(1 - ends, following, rest, extra, number)
        return goes_on + self._jump(ends, point, None, extra, number)

    def _clock_moves(self, number: int, point: Point, extra: Extra) -> Iterator[Move]:
        """The moves by which a clock of one rule changes its phase, or fires."""
        clock = self.clocks[number]
        if clock.is_paused(point):
            return
        place = list(self.clocks).index(number)
        running = extra.clocks[place]
        for (values_read, phase), count in collections.Counter(running).items():
            others = list(running)
            others.remove((values_read, phase))
            for next_phase, rate in clock.phases(values_read).steps[phase]:
                left = others if next_phase is None else [*others, (values_read, next_phase)]
                clocks = (*extra.clocks[:place], tuple(sorted(left)), *extra.clocks[place + 1 :])
                changed = extra._replace(clocks=clocks)
                if next_phase is None:
                    yield from self._firing(number, count * rate, point, changed)
                else:
                    yield from self._jump(count * rate, point, None, changed)

    def _firing(self, number: int, rate: Value, point: Point, extra: Extra) -> Iterator[Move]:
        """The rate at which a clock fires, shared among the outcomes of its rule."""
        action = self.actions[number]
        outcomes = action.outcomes(point)
        total = sum(weight for weight, _, _ in outcomes)
        action.check_weights(total)
        for weight, target, run in outcomes:
            share = divide(rate * weight, total)
            yield from self._jump(share, target, run, extra, number, fires=True)

    def _jump(
        self,
        rate: Value,
        point: Point,
        run: Run | None,
        extra: Extra,
        number: int | None = None,
        fires: bool = False,
    ) -> list[Move]:
        """The moves to a point: into the `run` of a batch if there is one, and otherwise to the
        states in which the jump is complete, with the clocks set anew.

        `number` is the rule whose jump it is, if any. With `fires`, the move counts as its firing.
        """
        if rate == 0:
            return []
        fired = number if fires and number is not None else NO_RULE
        point = tuple(map(self._in_range, range(len(point)), point))
        if run is not None and number is not None:
            return [(rate, (*point, extra._replace(batch=(number, run))), fired)]
        turn = 0
        if self.slotted and number != NO_RULE:
            turn = (extra.turn + 1) % len(self.actions)
        busy = extra.busy
        if turn == 0:  # a path is looked at only at the ends of slots
            ending, busy = self._ending(point, busy)
            if ending is not None:
                return [(rate, ending, fired)]
        restarted = () if number is None or number == NO_RULE else self.model.rules[number].restart
        options: list[tuple[Value, tuple[Running, ...]]] = [(rate, ())]
        for clock, running in zip(self.clocks.values(), extra.clocks, strict=True):
            law = clock.after_jump(() if clock.name in restarted else running, point)
            options = [
                (share * chance, (*earlier, now_running))
                for share, earlier in options
                for now_running, chance in law.items()
            ]
        return [(share, (*point, Extra(clocks, turn, busy)), fired) for share, clocks in options]

    def _ending(self, point: Point, busy: bool) -> tuple[State | None, bool]:
        """How a path ends at a point, if it does; and whether a busy period has then begun."""
        if self.stop is None:
            return None, False
        won, lost, idle = self.stop
        scope = dict(zip(self.model.names, point, strict=True))
        if idle is not None and holds(idle, scope):
            return LOST if busy else None, False
        busy = idle is not None
        if holds(won, scope):
            return WON, busy
        return LOST if holds(lost, scope) else None, busy

    def _ends_path(self, point: Point) -> bool:
        """Does a path end right at this point, whether a busy period had begun or not?"""
        return not self.slotted and self._ending(point, busy=False)[0] is not None
