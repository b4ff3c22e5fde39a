"""The states of a model with several unbounded variables, in finitely many cells.

Such a state space is an orthant, as that of queues in series is. Far from the axes the rules no
longer depend on how large a variable is, except through rates that are linear in it. So each
unbounded variable gets two thresholds:

- From its `flat` value on, it changes no test in the rules.
- Its `top` is higher by its longest jump down. A variable at its top is *high*, and stands for all
  values from there on. No jump takes a high variable below its flat value.

A cell is a state in which each unbounded variable is at most its top. The thresholds are found by
trial: the cells that the start leads to are listed with their transitions, the moves, and whenever
a test is not yet settled or a jump is too long, a threshold is raised and the listing starts again.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Sequence

import numpy as np
from gmpy2 import mpq

from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.states.index import unique_states
from markovspec.language.binding import bind
from markovspec.language.expressions import is_rational
from markovspec.large_levels.several_variables import LargeVariables, NotRational, Unsettled

from .moves import Cell, CellFrame, CellMoves, Move, NotCovered

__all__ = ["Cell", "Cells", "Move", "NotCovered"]

MOST_CELLS = 20_000  # listing that many takes some seconds
_MOST_LISTINGS = 30  # each raises a threshold; models in use need fewer than ten


class Cells:
    """The cells that the start leads to. Some of them may hold no state that it does lead to.

    The unbounded variables are numbered from 0; `places` are their positions in a state. `moves`
    has the moves out of each cell with a high variable. Raises `NotCovered` if there are no cells
    of this kind.
    """

    def __init__(self, space: StateSpace) -> None:
        instance = space.instance
        self.space = space
        self.instance = instance
        self.places = space.open
        self.names = [instance.names[place] for place in self.places]
        # The rules whose clocks are not exponential.
        self.general = {clock.rule for clock in instance.clocks if clock.law.phase_count != 1}
        self._rules = instance.model.rules
        self._bound = functools.cache(lambda expr: bind(expr, instance.constants))
        self._means = {clock.rule: clock.law.mean() for clock in instance.clocks}
        if instance.model.memory or not all(0 < mean < math.inf for mean in self._means.values()):
            raise NotCovered(
                "a clock has no positive and finite mean that is the same at all levels"
            )
        # The flat values, and for each unbounded family the index from which its members are alike.
        self._lowest = {instance.names[place]: instance.low[place] + 1 for place in self.places}
        self._lowest |= {rule.endless.name: 1 for rule in self._rules if rule.endless}
        self._longest_fall = [1] * len(self.places)
        if not any(self._try_listing() for _ in range(_MOST_LISTINGS)):
            raise NotCovered("the rules never stop changing their form")
        self._require_whole_clocks()

    @property
    def is_exact(self) -> bool:
        """Are all rates and jumps exact, with no irrational number rounded?"""
        return not self._large.rounded and all(map(is_rational, self._means.values()))

    @functools.cached_property
    def is_constant(self) -> bool:
        """Are all rates bounded?"""
        return not any(move.grows for moves in self.moves.values() for move in moves)

    def high(self, cell: Cell) -> list[int]:
        """The numbers of the unbounded variables that are high in a cell."""
        return [i for i, place in enumerate(self.places) if cell[place] == self.top[i]]

    def face(self, *variables: int) -> list[Cell]:
        """The cells in which these variables are high."""
        return [
            cell
            for cell in self.moves
            if all(cell[self.places[i]] == self.top[i] for i in variables)
        ]

    def level_off(self, cell: Cell) -> Cell:
        """The cell with no variable above its flat value."""
        flat = dict(zip(self.places, self.flat, strict=True))
        return tuple(min(value, flat.get(place, value)) for place, value in enumerate(cell))

    def targets(self, move: Move, large: Collection[int] = ()) -> list[Cell]:
        """Where a move can lead, if the high variables in `large` are far above their tops.

        Any other high variable may be just at its top, so that a fall takes it below.
        """
        options: list[Sequence[int]] = [[value] for value in move.target]
        for i in self.high(move.source):
            if move.jump[i] < 0 and i not in large:
                options[self.places[i]] = range(self.top[i] + int(move.jump[i]), self.top[i] + 1)
        return list(itertools.product(*options))

    def state(self, cell: Cell) -> dict[str, int]:
        """The values of the variables that are not high."""
        high_places = {self.places[i] for i in self.high(cell)}
        named = enumerate(self.instance.names)
        return {name: cell[place] for place, name in named if place not in high_places}

    def _try_listing(self) -> bool:
        """Fill `moves` and return True; or raise a threshold that is too low, and return False."""
        self._large = LargeVariables(self._lowest)
        self.flat = [self._lowest[name] for name in self.names]
        self.top = [flat + fall for flat, fall in zip(self.flat, self._longest_fall, strict=True)]
        self.moves: dict[Cell, list[Move]] = {}
        try:
            return self._list_cells()
        except Unsettled as unsettled:
            self._lowest |= unsettled.lowest
            if max(unsettled.lowest.values()) > MOST_CELLS + max(self.instance.low):
                raise NotCovered("the rules still change very far from the origin") from None
            return False
        except NotRational as error:
            raise NotCovered(str(error)) from None

    def _list_cells(self) -> bool:
        """Search onward from the states that are explored. False if a jump down is too long."""
        means = {rule: mpq(mean) for rule, mean in self._means.items()}
        tops = dict(zip(self.names, self.top, strict=True))
        frame = CellFrame(self.instance, tops, self._large, self._bound, means)
        pending, seen = self._explored_cells()
        for cell in pending:  # which grows meanwhile
            if len(pending) > MOST_CELLS:
                raise NotCovered("the rules differ in too many regions of the state space")
            moves = list(CellMoves(frame, cell).moves(self._rules, self.state(cell)))
            if self._lengthens_a_fall(cell, moves):
                return False
            if self.high(cell):
                self.moves[cell] = moves
            new_cells = {target for move in moves for target in self.targets(move)} - seen
            pending += new_cells
            seen |= new_cells
        self.moves = dict(sorted(self.moves.items()))
        return True

    def _explored_cells(self) -> tuple[list[Cell], set[Cell]]:
        """The cells of the explored states whose moves have to be listed, and those of all.

        A state with no high variable is done, if the exploration has followed its transitions.
        """
        window = self.space.window
        assert window is not None
        places = list(self.places)
        states = window.states.copy()
        states[:, places] = np.minimum(states[:, places], self.top)
        is_done = np.asarray((states[:, places] < self.top).all(axis=1))
        is_done[window.inside :] = False
        pending = list(map(tuple, unique_states(states[~is_done])[0][::-1].tolist()))
        return pending, {*pending, *map(tuple, states[is_done].tolist())}

    def _lengthens_a_fall(self, cell: Cell, moves: list[Move]) -> bool:
        """Note the jumps down of the high variables. Is one longer than any before?"""
        before = list(self._longest_fall)
        for i, move in itertools.product(self.high(cell), moves):
            self._longest_fall[i] = max(self._longest_fall[i], math.ceil(-move.jump[i]))
        return self._longest_fall != before

    def _require_whole_clocks(self) -> None:
        """A clock counts by its mean only if it always runs to its end."""
        if not self.general:
            return
        if self.instance.model.instant is not None:
            raise NotCovered("a clock runs in slots, or beside steps that take no time")

        def active(cell: Cell) -> set[int]:
            """The general clocks that run or are paused in a cell."""
            rules = [move.rule for move in self.moves[cell]]
            return self.general & {*rules, *(self._rules[rule].holds for rule in rules)}

        for cell, moves in self.moves.items():
            for clock, move in itertools.product(active(cell), moves):
                restarts = self._rules[move.rule].resets(self._rules[clock])
                if move.rule != clock and (restarts or clock not in active(move.target)):
                    raise NotCovered(
                        f'the clock of rule "{self._rules[clock].name}" can be dropped, so its '
                        "whole law matters"
                    )
