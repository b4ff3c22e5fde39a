"""The stability condition from a Lyapunov function that is linear in variables such as j in 0..c.

No value of j is listed, so the end c of its range stays a symbol. The rules whose rates grow with
the level n cut the phases into *fast* pieces, where such a rule runs, and *slow* ones (`pieces`).
We look for a function h of the phase that is linear on each piece, such that

- in each fast piece, the fastest rules leave n + h unchanged on average (and so do all
  rules in a piece in which no time passes), and
- in all slow pieces, n + h has one and the same drift d.

These are linear equations in d and in the coefficients of h. If the fast rules also lower some
bounded function g, then V = n + h + epsilon * g has a negative drift at all high levels whenever
d < 0 and epsilon is small, which is Foster's criterion. With -epsilon, the drift is positive if d >
0.

In the M/M/c retrial queue h = j - c: a retrial keeps n + j, and at j = c its drift is lambda -
c*mu. This is the kind of function that Falin and Templeton use in "Retrial Queues".
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import sympy

from markovspec.core.model import CoreRule
from markovspec.ergodicity.phase_process import clock_rates
from markovspec.ergodicity.phase_process.failures import GiveUp
from markovspec.ergodicity.phase_process.high_level import HighLevel, Phase
from markovspec.ergodicity.phase_process.phase_sets import PhaseSet
from markovspec.ergodicity.phase_process.regions import (
    Region,
    forced_values,
    layers,
    spell_region,
    substituted,
)
from markovspec.solvers.exact_elimination import add_term
from markovspec.symbolic.algebra.rational_functions import Equation, Field, Ratio, solve_linear

from .inequalities import is_negative, shortest
from .pieces import Cell, Partition, Piece
from .proof import Proof, Row

# The unknowns are the drift, and for each piece the pairs (piece, None) for the constant term of h
# and (piece, place) for its slope in a variable. In an equation, None is the constant term.
_DRIFT = "d"


class _Descent(NamedTuple):
    """V, and the drift of its term g in the fast cells."""

    function: sympy.Expr
    regions: dict[tuple[Piece, sympy.Expr], Region]  # where in a piece g has a given drift


def piecewise_linear_proof(high: HighLevel, phases: PhaseSet, effort: float) -> Proof:
    """The proof in which the counted variables of `phases` are symbols."""
    partition = Partition(high, phases, effort)
    if not partition.cells:
        return _level_falls_everywhere(high, partition.pieces, effort)
    return _PiecewiseLinear(high, partition, effort).prove()


def _level_falls_everywhere(high: HighLevel, pieces: list[Piece], effort: float) -> Proof:
    """The proof with V = n, for a model in whose every phase some fast rules lower the level."""
    rows = []
    for piece in filter(lambda piece: piece.is_fast, pieces):  # instant ones keep the level
        edges = piece.pace.fast_edges
        field = high.field([x for e in edges for x in (e.rate, e.jump)], effort)
        flows = [field(edge.rate * edge.jump) for edge in edges]
        order = max((flow.order(high.level) for flow in flows), default=0)
        drift = (
            _negative_leading_term(high, field, flows, order, piece.bounds) if order >= 1 else None
        )
        if drift is None:
            raise GiveUp("the fast rules do not lower the level in every phase")
        label = spell_region(high, piece.phase, piece.region)
        rows.append(Row(label, sympy.S.Zero, drift, "+ smaller terms"))
    remark = "In every phase, the largest terms of the drift lower the level."
    return Proof(high, sympy.true, high.level, rows, remarks=(remark,))


def _negative_leading_term(
    high: HighLevel, field: Field, flows: list[Ratio], order: float, region: Region
) -> sympy.Expr | None:
    """The term in n**order of the sum of `flows`, if it is negative throughout the region."""
    n = high.level
    leads = [flow.lead(n) for flow in flows if flow.order(n) == order]
    total = sum(leads, field.zero).formula()
    with high.within(region):
        is_falling = {high.sign(x.formula()) for x in leads} == {-1} or high.sign(total) == -1
    return total * n ** int(order) if is_falling else None


def _h_at(piece: Piece, phase: Phase) -> dict[Hashable, sympy.Expr]:
    """The piece's h at a phase, as the factor of each unknown."""
    varying = [p for p, x in enumerate(piece.mode) if x.is_Symbol and piece.phase[p] == x]
    return {(piece, None): sympy.S.One} | {(piece, place): phase[place] for place in varying}


class _PiecewiseLinear:
    def __init__(self, high: HighLevel, partition: Partition, effort: float) -> None:
        self.high = high
        self.n = high.level
        self.cells = partition.cells
        self.variables = list(partition.counted.values())
        edges = [edge for cell in self.cells for edge in cell.edges]
        parts = [x for edge in edges for x in (edge.rate, edge.jump, *(edge.target or ()))]
        self.field = high.field([*parts, *high.setting.integers, *high.counted], effort)
        self.gains = [self._gains(cell) for cell in self.cells]

    def prove(self) -> Proof:
        high = self.high
        solution = self._solve()
        self._check(solution)
        has_clocks = self._check_clocks(solution)
        d = solution.get(_DRIFT, self.field.zero)
        if not d:
            raise GiveUp("the drift vanishes in the limit")
        descent = self._descent([cell for cell in self.cells if cell.piece.is_fast])
        is_homogeneous = (
            high.is_rational
            and not descent.regions
            and not any(edge.rate.has(self.n) for cell in self.cells for edge in cell.edges)
        )
        drift = shortest(d.formula(), self.field, high.signs)
        return Proof(
            high,
            is_negative(d, high.signs, high.loads),
            descent.function,
            self._rows(solution, drift, descent, is_homogeneous),
            drifts=(drift,),
            limiting_drift=d.formula(),
            remarks=(clock_rates.MEANS_REMARK,) if has_clocks else (),
            is_homogeneous=is_homogeneous,
        )

    # The equations

    def _order(self, cell: Cell) -> float:
        """The highest power of n in the rates of a cell, and at least 0."""
        return max([0, *(self.field(edge.rate).order(self.n) for edge in cell.edges)])

    def _gains(self, cell: Cell) -> list[Equation]:
        """For each edge: its rate's coefficient of the cell's highest power of n, times its change
        of n + h. That is linear in the unknowns."""
        order = self._order(cell)
        before = _h_at(cell.piece, cell.piece.phase)
        gains = []
        for edge, target in zip(cell.edges, cell.targets, strict=True):
            rate = self.field(edge.rate)
            rate = rate.lead(self.n) if rate.order(self.n) == order else self.field.zero
            gain: Equation = {}
            add_term(gain, None, rate * edge.jump)
            for unknown, factor in _h_at(target, edge.target or ()).items():
                add_term(gain, unknown, rate * factor)
            for unknown, factor in before.items():
                add_term(gain, unknown, rate * -factor)
            gains.append(gain)
        return gains

    def _balance(self, cell: Cell, gains: list[Equation]) -> Equation:
        """What must be zero in a cell: the drift of n + h, less d if the cell is slow."""
        balance: Equation = {_DRIFT: -self.field.one} if cell.piece.is_slow else {}
        for gain in gains:
            for unknown, factor in gain.items():
                add_term(balance, unknown, factor)
        return balance

    def _solve(self) -> dict[Hashable, Ratio]:
        """The values of the unknowns. Those that are absent are zero."""
        high = self.high
        last_slow = next(cell.piece for cell in reversed(self.cells) if cell.piece.is_slow)
        equations: list[Equation] = [{(last_slow, None): self.field.one}]  # h is free by a constant
        for cell, gains in zip(self.cells, self.gains, strict=True):
            # A cell that exists only for a single value of a parameter is left to the check.
            if forced_values(high, cell.region, of_parameters=True).keys() <= high.counted:
                equations += self._throughout(self._balance(cell, gains), cell.region)
        solution = solve_linear(equations, self.field)
        if solution is None:
            raise GiveUp("no function that is linear on each piece balances the drift")
        return solution

    def _throughout(self, balance: Equation, region: Region) -> list[Equation]:
        """The equations which say that `balance` is zero throughout a region: one for the
        coefficient of each monomial in the counted variables."""
        values = forced_values(self.high, region)
        equations = [{unknown: factor.at(values) for unknown, factor in balance.items()}]
        for variable in self.variables:
            by_power: dict[tuple[int, int], Equation] = {}
            for number, equation in enumerate(equations):
                for unknown, factor in equation.items():
                    if factor.divides_by(variable):
                        raise GiveUp("a rate divides by a counted variable")
                    for power, coefficient in factor.coefficients(variable).items():
                        add_term(by_power.setdefault((number, power), {}), unknown, coefficient)
            equations = list(by_power.values())
        return equations

    # The checks

    def _value(self, form: Mapping[Hashable, Ratio | sympy.Expr], solution: Equation) -> Ratio:
        """A linear form in the unknowns, at the solution."""
        zero = self.field.zero
        return sum((solution.get(unknown, zero) * factor for unknown, factor in form.items()), zero)

    def _check(self, solution: Equation) -> None:
        """Put h back into the rules, cell by cell."""
        high = self.high
        if any(high.sign(value.denominator()) is None for value in solution.values()):
            raise GiveUp("the Lyapunov function is not finite for all values")
        for cell, gains in zip(self.cells, self.gains, strict=True):
            if not self._vanishes(self._value(self._balance(cell, gains), solution), cell.region):
                raise GiveUp("the Lyapunov function has failed its check")

    def _vanishes(self, value: Ratio, region: Region) -> bool:
        """Is `value` zero throughout a region? A thin one is looked at layer by layer."""
        values = forced_values(self.high, region, of_parameters=True)
        value = value.at(values)
        if not value:
            return True
        rest = [bound for bound in substituted(region, values) if bound.free_symbols]
        thin = layers(self.high, rest)
        return thin != [rest] and all(self._vanishes(value, layer) for layer in thin)

    def _check_clocks(self, solution: Equation) -> bool:
        """Are there general clocks? Gives up unless they count by their means alone: none may be
        dropped, and each must change n + h by the same mean amount wherever it fires."""
        high = self.high
        effects: dict[CoreRule, Ratio] = {}
        is_by_means = not clock_rates.some_clock_fires_at_once(high)
        for cell, gains in zip(self.cells, self.gains, strict=True):
            is_by_means &= not cell.drops_a_clock
            for clock in clock_rates.general_clocks(edge.rule for edge in cell.edges):
                firings = (
                    g for g, edge in zip(gains, cell.edges, strict=True) if edge.rule is clock
                )
                effect = sum((self._value(gain, solution) for gain in firings), self.field.zero)
                effect = effect.at(forced_values(high, cell.region))
                is_by_means &= not (effect - effects.setdefault(clock, effect))
                is_by_means &= high.counted.isdisjoint(effect.formula().free_symbols)
        if not is_by_means:
            raise GiveUp("the whole law of a clock may matter")
        return bool(effects)

    def _descent(self, fast_cells: list[Cell]) -> _Descent:
        """A bounded g that the fast rules lower, so that they come to an end.

        As they keep n + h, they lower -h if they lower the level. Otherwise g is a variable, or
        minus one.
        """
        high = self.high
        if not fast_cells:
            return _Descent(self.n + high.h, {})
        regions = self._where_falling(fast_cells, high.place, 1)
        if regions is not None:
            return _Descent(self.n + (1 - high.epsilon) * high.h, regions)
        instant_edges = [e for cell in self.cells if cell.piece.pace.is_instant for e in cell.edges]
        for place, name in enumerate(high.names):
            if place == high.place or any(edge.step(place) for edge in instant_edges):
                continue
            for sign in (1, -1):
                regions = self._where_falling(fast_cells, place, sign)
                if regions is not None:
                    g = sign * sympy.Symbol(name)
                    return _Descent(self.n + high.h + high.epsilon * g, regions)
        raise GiveUp("the fast rules need not come to an end")

    def _where_falling(
        self, fast_cells: list[Cell], place: int, sign: int
    ) -> dict[tuple[Piece, sympy.Expr], Region] | None:
        """The drift of `sign` times a variable in each cell; or None unless all are negative."""
        high = self.high
        regions = {}
        for cell in fast_cells:
            flows = [
                self.field(edge.rate)
                * (sign * (edge.jump if place == high.place else edge.step(place)))
                for edge in cell.edges
            ]
            drift = _negative_leading_term(high, self.field, flows, self._order(cell), cell.region)
            if drift is None:
                return None
            regions[cell.piece, drift] = cell.region
        return regions

    def _rows(
        self, solution: Equation, drift: sympy.Expr, descent: _Descent, is_homogeneous: bool
    ) -> list[Row]:
        """The table of h and of the drift of V, piece by piece."""
        high = self.high
        remainder = "" if is_homogeneous else "+ o(1)"
        if descent.regions:
            remainder = f"+ O({high.epsilon.name}) + o(1)"
        rows = []
        for piece in dict.fromkeys(cell.piece for cell in self.cells):
            h = self._value(_h_at(piece, piece.phase), solution).polynomial_in(self.variables)
            if piece.is_slow:
                rows.append(Row(spell_region(high, piece.phase, piece.region), h, drift, remainder))
            elif piece.pace.is_instant:
                label = spell_region(high, piece.phase, piece.region)
                rows.append(Row(label, h, sympy.S.Zero, "(no time passes)"))
            falls = {fall: x for (owner, fall), x in descent.regions.items() if owner is piece}
            for fall, region in falls.items():
                label = spell_region(high, piece.phase, piece.region if len(falls) == 1 else region)
                rows.append(Row(label, h, high.epsilon * fall, "+ smaller terms"))
        return rows
