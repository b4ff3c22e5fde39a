"""The states of a model with several unbounded variables, in finitely many cells.

A cell is a state in which each unbounded variable has either a small value or its `top`, which
stands for all values from there on: the variable is high. In a cell with a high variable, each
transition has one jump, and a rate that is linear in the high variables.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gmpy2 import mpq

from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.reductions.reduction import formula
from markovspec.compiler.states.index import unique_states
from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, is_rational, tree
from markovspec.language.instance import bind
from markovspec.large_levels.several_variables import LargeVariables, NotRational, Unsettled

Cell = tuple[int, ...]
MOST_CELLS = 20_000
_MEANS = {"geometric": "1 / p", "poisson": "p", "positive_poisson": "p / (1 - exp(-p))"}


class NotCovered(Exception):
    """The methods for several unbounded variables do not apply. The argument says why."""


@dataclass(frozen=True, eq=False)
class Move:
    """A transition out of a cell. A clock moves at one over its mean.

    The long jumps of a batch are one move, with their mean. `rate` and `jump` follow the order
    of the unbounded variables, and `rate` ends with its constant term.
    """

    source: Cell
    target: Cell  # if the high variables stay high
    rule: int
    member: Rule  # as declared, with values for the indices of a family
    rate: tuple[mpq, ...]
    jump: tuple[mpq, ...]

    @property
    def grows(self) -> bool:
        return any(self.rate[:-1])


class Cells:
    """The cells that the start leads to. Some of them may hold no state that it does lead to.

    From its `flat` value on, a variable changes no test. No jump takes a high one below that.
    """

    def __init__(self, space: StateSpace) -> None:
        self.space, self.instance, self.places = space, space.instance, space.open
        self.names = [self.instance.names[place] for place in self.places]
        self._bound = functools.cache(lambda expr: bind(expr, self.instance.constants))
        self._rules = [rule.unpaused() for rule in self.instance.declared.rules]
        self._means = {clock.rule: clock.law.mean() for clock in self.instance.clocks}
        self.general = {c.rule for c in self.instance.clocks if c.law.phase_count != 1}
        if self.instance.declared.memory or not all(0 < x < math.inf for x in self._means.values()):
            raise NotCovered(
                "a clock has no positive and finite mean that is the same at all levels"
            )
        self._lowest = {
            n: self.instance.low[p] + 1 for n, p in zip(self.names, self.places, strict=True)
        }
        self._lowest |= {rule.endless.name: 1 for rule in self._rules if rule.endless}
        self._reach = dict.fromkeys(self.names, 1)  # the longest jump down
        if not any(self._search() for _ in range(30)):
            raise NotCovered("the rules never stop changing their form")
        self._check_clocks()

    def _search(self) -> bool:
        """Fill `moves`; or find that some variable must be followed further, and return False."""
        window, self._far = self.space.window, LargeVariables(self._lowest)
        assert window is not None
        self.flat = [self._lowest[name] for name in self.names]
        self.top = [self._lowest[name] + self._reach[name] for name in self.names]
        self.moves: dict[Cell, list[Move]] = {}  # of the cells with a high variable
        states, places, reach = window.states.copy(), list(self.places), dict(self._reach)
        states[:, places] = np.minimum(states[:, places], self.top)
        done = (states[:, places] < self.top).all(axis=1) & (np.arange(len(states)) < window.inside)
        pending = list(map(tuple, unique_states(states[~done])[0][::-1].tolist()))
        seen = {*pending, *map(tuple, states[done].tolist())}
        try:
            for cell in pending:
                if len(pending) > MOST_CELLS:
                    raise NotCovered("the rules differ in too many regions of the state space")
                moves = list(self._moves(cell))
                if reach != self._reach:
                    return False
                if self.high(cell):
                    self.moves[cell] = moves
                pending += (new := {t for move in moves for t in self.targets(move)} - seen)
                seen |= new
        except Unsettled as change:
            self._lowest |= change.lowest
            if max(change.lowest.values()) > MOST_CELLS + max(self.instance.low):
                raise NotCovered("the rules still change very far from the origin") from None
            return False
        except NotRational as error:
            raise NotCovered(str(error)) from None
        self.moves = dict(sorted(self.moves.items()))
        return True

    @property
    def is_exact(self) -> bool:
        return not self._far.rounded and all(map(is_rational, self._means.values()))

    @functools.cached_property
    def is_constant(self) -> bool:
        """Are all rates bounded?"""
        return not any(move.grows for moves in self.moves.values() for move in moves)

    def high(self, cell: Cell) -> list[int]:
        """The numbers, among the unbounded variables, of those that are high."""
        return [i for i, place in enumerate(self.places) if cell[place] == self.top[i]]

    def face(self, *variables: int) -> list[Cell]:
        """The cells in which these variables are high."""
        return [c for c in self.moves if all(c[self.places[i]] == self.top[i] for i in variables)]

    def level_off(self, cell: Cell) -> Cell:
        """The cell with no variable above its flat value."""
        flat = dict(zip(self.places, self.flat, strict=True))
        return tuple(min(value, flat.get(place, value)) for place, value in enumerate(cell))

    def targets(self, move: Move, large: Any = ()) -> list[Cell]:
        """Where a move can lead, if the high variables in `large` are far above their tops."""
        options: list[Any] = [[value] for value in move.target]
        for i in self.high(move.source):
            if move.jump[i] < 0 and i not in large:
                options[self.places[i]] = range(self.top[i] + int(move.jump[i]), self.top[i] + 1)
        return list(itertools.product(*options))

    def state(self, cell: Cell) -> dict[str, int]:
        """The values of the variables that are not high."""
        high = {self.places[i] for i in self.high(cell)}
        return {name: cell[p] for p, name in enumerate(self.instance.names) if p not in high}

    def _value(self, expr: Expr, state: dict[str, int]) -> Any:
        return self._far.value(self._bound(expr), state)

    def _holds(self, expr: Expr, state: dict[str, int]) -> bool:
        return self._far.holds(self._bound(expr), state)

    def _moves(self, cell: Cell) -> Iterator[Move]:
        state = self.state(cell)
        for number, rule in enumerate(self._rules):
            for member in self._members(rule, state):
                rate = self._value(member.rate, state)
                if (sign := self._far.sign(rate)) < 0:
                    raise NotCovered(f'rule "{rule.name}" has a negative rate in far states')
                if sign:
                    yield self._move(cell, state, number, member, rate)

    def _move(
        self, cell: Cell, state: dict[str, int], number: int, member: Rule, rate: Any
    ) -> Move:
        slopes = self._far.linear(rate * (1 / mpq(self._means.get(number, 1))))
        if slopes is None or (len(slopes) > 1 and member.after is not None):
            raise NotCovered(f'the rate of rule "{member.name}" is neither constant nor linear')
        target, jump, instance = list(cell), dict.fromkeys(self.names, mpq(0)), self.instance
        for name, value in member.do:
            place = instance.names.index(name)
            step = self._value(value, state) - self._value(tree.name(name), state)
            if not isinstance(step, mpq):
                raise NotCovered(f'the jumps of rule "{member.name}" grow with the variables')
            after, last = cell[place] + step, instance.high[place]
            if name in jump:
                jump[name] = step
                if name not in state:
                    self._reach[name] = max(self._reach[name], math.ceil(-step))
                    continue
                after = min(after, self.top[self.names.index(name)])
            if after != int(after) or not instance.low[place] <= after <= (
                after if last is None else last
            ):
                raise NotCovered(f'rule "{member.name}" may take "{name}" out of its range')
            target[place] = int(after)
        rates = tuple(slopes.get(name, mpq(0)) for name in (*self.names, None))
        return Move(cell, tuple(target), number, member, rates, tuple(jump.values()))

    def _members(self, rule: Rule, state: dict[str, int]) -> Iterator[Rule]:
        """The members of a family that pass their guard, as plain rules."""
        if not self._holds(tree.split(rule.when, "and", rule.indices)[0], state):
            return
        if not rule.each:
            yield rule
            return
        ends = [self._value(end, state) for end in rule.each[0].ends]
        if not all(isinstance(end, mpq) for end in ends):
            raise NotCovered(f'the family of rule "{rule.name}" grows with the variables')
        if len(ends) == 1:
            ends.append(max(self._lowest[rule.each[0].name], ends[0]) - 1)
            yield from self._long_jumps(rule, state, int(ends[0]), int(ends[1]) + 1)
        for k in range(int(ends[0]), int(ends[1]) + 1):
            yield from self._members(_member(rule, tree.num(k)), state)

    def _long_jumps(self, rule: Rule, state: dict[str, int], low: int, first: int) -> list[Rule]:
        """The members of an unbounded family from `first` on, as one with their mean index."""
        index, k = rule.each[0].name, tree.name(rule.each[0].name)
        factor, mass = tree.split(rule.rate, "mul", {index})
        if not self._holds(rule.when, state):
            return []
        start = int(mass.op != "poisson")
        if mass.op not in _MEANS or mass.args[0] != k or index in mass.args[1].names or low > first:
            raise NotCovered(f'the masses of rule "{rule.name}" are not geometric or Poisson')
        for name, value in rule.do:
            step = self._value(value, state) - self._value(tree.name(name), state)
            slopes = self._far.linear(step)
            if (
                slopes is None
                or slopes.get(index, 0) < 0
                or (index in slopes and name not in self.names)
            ):
                raise NotCovered(f'the long jumps of rule "{rule.name}" are not simply upward')
            if index in slopes:  # they must all end in one cell
                top = self.top[self.names.index(name)]
                self._far.sign(step + (state.get(name, top) - top), weak=True)
        masses = {i: mass.substitute({index: tree.num(i)}) for i in range(start, first)}
        share = tree.minus(tree.ONE, tree.join("add", list(masses.values())))
        short = tree.join("add", [tree.times(tree.num(i), m) for i, m in masses.items()])
        if not self._value(share, state):
            return []
        mean = tree.divide(tree.minus(formula(_MEANS[mass.op], p=mass.args[1]), short), share)
        do = tuple((name, value.substitute({index: mean})) for name, value in rule.do)
        return [Rule(rule.name, tree.TRUE, tree.times(factor, share), do, after=rule.after)]

    def _check_clocks(self) -> None:
        """A clock counts by its mean only if it always runs to its end."""
        if self.general and self.instance.declared.instant is not None:
            raise NotCovered("a clock runs in slots, or beside steps that take no time")

        def active(cell: Cell) -> set[int]:
            held = (self._rules[move.rule].holds for move in self.moves[cell])
            return self.general & {*held, *(move.rule for move in self.moves[cell])}

        for cell, moves in self.moves.items() if self.general else ():
            for clock, move in itertools.product(active(cell), moves):
                if move.rule != clock and (
                    self._rules[move.rule].resets(self._rules[clock])
                    or clock not in active(move.target)
                ):
                    raise NotCovered(
                        f'the clock of rule "{self._rules[clock].name}" can be dropped, so its '
                        "whole law matters"
                    )


@functools.lru_cache(maxsize=4096)
def _member(rule: Rule, value: Expr) -> Rule:
    """The family with this value for its first index."""
    member = replace(rule, each=rule.each[1:])
    return member.mapped(lambda expr: expr.substitute({rule.each[0].name: value}))
