"""The region of stability of a model with several unbounded variables, in formulas.

The state space is an orthant, as for queues in series. `drift.orthant` decides it for numbers: it
cuts the far states into finitely many *cells*, in each of which the rules have one form, and looks
for weighted sums W = w . x + h, with a bounded h, whose drift is the same throughout a region. For
a Jackson network these are the amounts of work that are bound for each station. The model is stable
if the right ones of these drifts are negative.

Here the same search runs with the rates as rational functions of the parameters. The cells and
their moves are those of the numeric point, so no symbol may shape the transition graph. Each sign
that the search needs, such as that of 1 - p, is derived or is recorded as an assumption.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy

from markovspec.ergodicity.drift.orthant.cells import Cell, Cells, Move, NotCovered
from markovspec.ergodicity.drift.orthant.criterion import Criterion, Sign, criterion
from markovspec.ergodicity.drift.orthant.sums import Sums, WeightedSum
from markovspec.ergodicity.phase_process.clock_rates import mean_time
from markovspec.ergodicity.phase_process.failures import GiveUp
from markovspec.ergodicity.phase_process.high_level import HighLevel
from markovspec.language.expressions import tree
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Ratio
from markovspec.symbolic.generator.transitions import AtPoint

from .inequalities import is_negative, pruned

CELLS_PER_STATE = 10  # the cells that are allowed for each state that symbolic work may list
MOST_TERMS = 300  # in the inequalities that bound the drift along one axis; more would not be read


@dataclass(frozen=True)
class OrthantProof:
    """The model is stable if `sufficient` holds, and unstable unless `necessary` does."""

    sums: SymbolicSums
    criterion: Criterion
    sufficient: sympy.Basic
    necessary: sympy.Basic

    @property
    def high(self) -> HighLevel:
        return self.sums.high

    @property
    def weighted_sums(self) -> list[WeightedSum]:
        """Those whose drifts the criterion looks at."""
        return [sign.of for sign in itertools.chain(*self.criterion.regions) if sign.of]


class _Formulas(NamedTuple):
    """A move in formulas. Both lists follow the order of the unbounded variables."""

    rate: list[sympy.Expr]  # its slope in each, and then its constant term
    jump: list[sympy.Expr]


class SymbolicSums(Sums):
    """The weighted sums in rational functions. `high` keeps the assumptions and abbreviations."""

    def __init__(self, high: HighLevel, effort: float) -> None:
        cells = Cells(high.setting.space)
        super().__init__(cells)
        size = len(cells.moves) / CELLS_PER_STATE / effort
        require("symbolic_states", size, "The number of cells")
        self.high = high
        self.numeric = Sums(cells)
        self.variables = list(map(sympy.Symbol, cells.names))
        # The cells were cut so that, from its top value on, no variable changes a test.
        tops = dict(zip(self.variables, map(sympy.Integer, cells.top), strict=True))
        self._translator = AtPoint(high.setting.point | tops)
        formulas = {move: self._formulas(move) for move in itertools.chain(*cells.moves.values())}
        self.field = high.field((x for f in formulas.values() for x in (*f.rate, *f.jump)), effort)
        self.zero = self.field.zero
        self.one = self.field.one
        self._terms = {
            move: (tuple(map(self.field, rate)), tuple(map(self.field, jump)))
            for move, (rate, jump) in formulas.items()
        }
        for leading in dict.fromkeys(next(filter(None, f.rate)) for f in formulas.values()):
            self.sign(self.field(leading), assume=True)

    def _formulas(self, move: Move) -> _Formulas:
        high, setting = self.high, self.high.setting
        state = self.cells.state(move.source)

        def value(expr: tree.Expr) -> sympy.Expr:
            return self._translator.value(setting.bound(expr), state)

        rate = value(move.member.rate)
        if move.member.after is not None:
            rate /= mean_time(high, setting.rules[move.rule])
        for variable, slope in zip(self.variables, move.rate, strict=False):
            if not slope and rate.has(variable):
                name = move.member.name
                raise GiveUp(f'the rate of rule "{name}" is constant only at these values')
        slopes = [rate.diff(variable) for variable in self.variables]
        constant = rate.xreplace(dict.fromkeys(self.variables, sympy.S.Zero))
        after = dict(move.member.do)
        jumps = [
            value(tree.minus(after[name], tree.name(name))) if name in after else sympy.S.Zero
            for name in self.cells.names
        ]
        if sum(move.jump) > 0:
            high.loads |= rate.free_symbols
            high.rises_at_growing_rate |= move.grows
        return _Formulas([*slopes, constant], jumps)

    def terms(self, move: Move) -> tuple[tuple[Ratio, ...], tuple[Ratio, ...]]:
        return self._terms[move]

    def sign(self, value: Ratio, assume: bool = False) -> int | None:
        if not value:
            return 0
        formula = value.formula()
        if assume:
            for factor in sympy.Mul.make_args(formula):
                self.high.assumed.nonzero_sign(factor.as_base_exp()[0])
        return self.high.signs.sign(formula)

    def find(self, large: tuple[int, ...], unit: int, alone: bool) -> WeightedSum | None:
        """A sum that does not exist at the numeric point is not looked for in formulas."""
        at_point = self.numeric.find(large, unit, alone)
        if at_point is None or (not large and min(at_point.weights) <= 0):
            return None
        return super().find(large, unit, alone)

    def is_negative(self, value: Ratio) -> sympy.Basic:
        """The condition `value` < 0."""
        return is_negative(value, self.high.signs, self.high.loads)

    def axis_terms(self, variable: int) -> dict[Cell, Ratio]:
        """With two variables, a term for each cell on the axis of one. The drift along that axis is
        a mean of them, with unknown positive weights. Empty if they cannot be had.

        Let x and y be the two variables, each with its bounded term, and let (a, b) be their drifts
        inside the quadrant. Then a*y - b*x has no drift inside. The terms are its drifts on the
        axis.
        """
        cells = self.cells
        if self.count > 2 or not cells.is_constant or cells.general:
            return {}
        along = self.interior(variable)
        across = self.interior(1 - variable)
        if along is None or across is None:
            return {}
        axis = cells.face(variable)
        along = self._continued_to_axis(along, axis, 1 - variable)
        across = self._continued_to_axis(across, axis, 1 - variable)
        terms = {}
        for cell in axis:
            term = (
                self.drift_in(across, cell) * along.drift
                - self.drift_in(along, cell) * across.drift
            )
            if term:
                terms[cell] = term
        return terms if sum(term.size for term in terms.values()) <= MOST_TERMS else {}

    def _continued_to_axis(self, inside: WeightedSum, axis: list[Cell], small: int) -> WeightedSum:
        """A sum of the interior, whose h keeps its value as the variable `small` comes down."""
        cells = self.cells
        place = cells.places[small]
        h = {}
        for cell in axis:
            raised = cells.level_off((*cell[:place], cells.flat[small], *cell[place + 1 :]))
            h[cells.level_off(cell)] = inside.h.get(raised, self.zero)
        return replace(inside, h=h)


def orthant_proof(high: HighLevel, effort: float) -> OrthantProof:
    """A sufficient and a necessary condition. They are the same if every drift has a formula."""
    try:
        sums = SymbolicSums(high, effort)
        found = criterion(sums)
    except NotCovered as error:
        raise GiveUp(f"several variables are unbounded, and {error}") from None
    for sign in itertools.chain(*found.regions):
        if sign.of is not None:  # it must be finite
            for value in (*sign.of.weights, *sign.of.h.values(), sign.of.drift or sums.zero):
                sums.sign(sums.field(value.denominator()), assume=True)
    sufficient = sympy.Or(*(_region(sums, signs, sufficient=True) for signs in found.regions))
    necessary = sympy.Or(*(_region(sums, signs, sufficient=False) for signs in found.regions))
    return OrthantProof(sums, found, sufficient, necessary if found.necessary else sympy.true)


def _region(sums: SymbolicSums, signs: list[Sign], sufficient: bool) -> sympy.Basic:
    """A condition that implies these signs of drifts if `sufficient`, and else one that they
    imply."""
    parts = []
    for sign in signs:
        if sign.of is None:
            # A mean is negative if all its terms are, and only if one is.
            terms = list(map(sums.is_negative, sums.axis_terms(sign.variable).values()))
            combine = sympy.And if sufficient else sympy.Or
            bound = combine(*terms) if terms else sympy.S(not sufficient)
            parts.append(pruned(bound, sums.high.signs))
        elif sign.of.drift is not None:
            falls = sums.is_negative(sign.of.drift)
            parts.append(falls if sign.negative else sympy.Not(falls))
    region = sympy.And(*parts)
    return pruned(region, sums.high.signs) if isinstance(region, sympy.And) else region
