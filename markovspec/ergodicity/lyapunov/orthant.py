"""The region of stability of a model with several unbounded variables, in formulas.

The cells and their moves are those of the numeric point. The weighted sums are found again, with
the rates as rational functions of the parameters.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import sympy

from markovspec.ergodicity.conditions.inequalities import is_negative, pruned
from markovspec.ergodicity.drift.orthant.cells import Cell, Cells, Move, NotCovered
from markovspec.ergodicity.drift.orthant.criterion import Criterion, Sign, criterion
from markovspec.ergodicity.drift.orthant.sums import Sums, WeightedSum
from markovspec.language.expressions import tree
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Ratio
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.generator.transitions import AtPoint

from .asymptotic_tests import GiveUp
from .clock_rates import mean_time
from .high_level import HighLevel

MOST_TERMS = 300  # in the inequalities that stand for the drift along one axis


@dataclass(frozen=True)
class OrthantProof:
    """The model is stable if `sufficient` holds, and unstable unless `necessary` does."""

    sums: SymbolicSums
    criterion: Criterion
    sufficient: sympy.Basic
    necessary: sympy.Basic


class SymbolicSums(Sums):
    def __init__(self, setting: Setting, effort: float) -> None:
        super().__init__(cells := Cells(setting.space))
        require("symbolic_states", len(cells.moves) / 10 / effort, "The number of cells")
        self.numeric, self.high = Sums(cells), HighLevel(setting, 1, wide=False)
        self.variables = list(map(sympy.Symbol, cells.names))
        far = {
            x: sympy.Integer(4 * top + 4) for x, top in zip(self.variables, cells.top, strict=True)
        }
        self._translator = AtPoint(setting.point | far)
        moves = [move for moves in cells.moves.values() for move in moves]
        formulas = {move: self._formulas(move) for move in moves}
        parts = (x for rate, jump in formulas.values() for x in (*rate, *jump))
        self.field = field = self.high.field(parts, effort)
        self.zero, self.one = field.zero, field.one
        self._terms = {m: tuple(tuple(map(field, x)) for x in own) for m, own in formulas.items()}
        for rate in dict.fromkeys(next(filter(None, rates)) for rates, _ in formulas.values()):
            self.sign(field(rate), assume=True)

    def _formulas(self, move: Move) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
        setting, state = self.high.setting, self.cells.state(move.source)

        def value(expr: tree.Expr) -> sympy.Expr:
            return self._translator.value(setting.bound(expr), state)

        rate, do = value(move.member.rate), dict(move.member.do)
        if move.member.after is not None:
            rate /= mean_time(self.high, setting.rules[move.rule])
        slopes = [
            rate.diff(x) if own else sympy.S.Zero
            for x, own in zip(self.variables, move.rate, strict=False)
        ]
        rates = [*slopes, rate.xreplace(dict.fromkeys(self.variables, sympy.S.Zero))]
        if rate.has(*(x for x, own in zip(self.variables, move.rate, strict=False) if not own)):
            raise GiveUp(f'the rate of rule "{move.member.name}" is constant only at these values')
        jumps = [
            value(tree.minus(do[n], tree.name(n))) if n in do else sympy.S.Zero
            for n in self.cells.names
        ]
        if sum(move.jump) > 0:
            self.high.loads |= rate.free_symbols
        return rates, jumps

    def terms(self, move: Move) -> tuple[tuple[Ratio, ...], tuple[Ratio, ...]]:
        rate, jump = self._terms[move]
        return rate, jump

    def sign(self, value: Ratio, assume: bool = False) -> int | None:
        if not value:
            return 0
        factors = [part.as_base_exp() for part in sympy.Mul.make_args(value.formula())]
        for base, _ in factors if assume else ():
            self.high.settle(base)
        return self.high.signs.sign(sympy.Mul(*(base**power for base, power in factors)))

    def find(self, large: tuple[int, ...], unit: int, alone: bool) -> WeightedSum | None:
        """What does not exist at the numeric point is not looked for."""
        guide = self.numeric.find(large, unit, alone)
        if guide is None or (not large and min(guide.weights) <= 0):
            return None
        return super().find(large, unit, alone)

    def is_negative(self, value: Ratio) -> sympy.Basic:
        return is_negative(value, self.high.signs, self.high.loads)

    def pushes(self, variable: int) -> dict[Cell, Ratio]:
        """Along the axis of a variable, whose drift there is a mean of these with unknown weights.

        Each is the determinant of the two drifts in a cell and the two drifts inside the quadrant.
        """
        if self.count > 2 or not self.cells.is_constant or self.cells.general:
            return {}
        own, other = self.interior(variable), self.interior(1 - variable)
        if own is None or other is None:
            return {}
        place, top = self.cells.places[1 - variable], self.cells.flat[1 - variable]
        face, found = self.cells.face(variable), {}
        inner = {c: self.cells.level_off((*c[:place], top, *c[place + 1 :])) for c in face}
        own, other = (
            replace(x, h={self.cells.level_off(c): x.h.get(inner[c], self.zero) for c in face})
            for x in (own, other)
        )
        for cell in face:
            if (
                push := self.drift_in(other, cell) * own.drift
                - self.drift_in(own, cell) * other.drift
            ):
                found[cell] = push
        return found if sum(push.size for push in found.values()) <= MOST_TERMS else {}


def orthant_lyapunov(setting: Setting, effort: float) -> OrthantProof:
    try:
        sums = SymbolicSums(setting, effort)
        found = criterion(sums)
    except NotCovered as error:
        raise GiveUp(f"several variables are unbounded, and {error}") from None
    for own in (sign.of for sign in itertools.chain(*found.regions) if sign.of):
        for value in (*own.weights, *own.h.values(), own.drift or sums.zero):
            sums.sign(sums.field(value.denominator()), assume=True)
    sufficient, necessary = (
        sympy.Or(*(_region(sums, region, enough) for region in found.regions))
        for enough in (True, False)
    )
    return OrthantProof(sums, found, sufficient, necessary if found.necessary else sympy.true)


def _region(sums: SymbolicSums, signs: list[Sign], enough: bool) -> sympy.Basic:
    """A condition that implies these signs if `enough`, and otherwise one that they imply."""
    parts = []
    for sign in signs:
        if sign.of is None:
            bounds = list(map(sums.is_negative, sums.pushes(sign.variable).values()))
            joined = (sympy.And if enough else sympy.Or)(*bounds) if bounds else sympy.S(not enough)
            parts.append(pruned(joined, sums.high.signs))
        elif sign.of.drift is not None:
            part = sums.is_negative(sign.of.drift)
            parts.append(part if sign.negative else sympy.Not(part))
    region = sympy.And(*parts)
    return pruned(region, sums.high.signs) if isinstance(region, sympy.And) else region
