"""The drift, with a proof, from a function that is linear in variables such as j in 0..c.

The rules that grow with the level n cut the phases into pieces: fast ones, where such a rule runs,
and slow ones. We look for h that is linear on each piece, such that the fast rules leave n + h
unchanged on average, and all slow phases give it one drift d. These are linear equations. If the
fast rules also lower some bounded g, then V = n + h + epsilon g has a negative drift where d < 0.
No phase is listed, so the ends of the ranges can stay symbols.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import sympy

from markovspec.ergodicity.conditions.inequalities import shortest
from markovspec.language.declaration import Rule
from markovspec.language.expressions import tree
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Equation, Ratio, add_term, solve_linear
from markovspec.symbolic.algebra.signs import feasible
from markovspec.symbolic.algebra.translate import to_sympy

from .asymptotic_tests import GiveUp
from .clock_rates import MEANS_REMARK, by_means, general_clocks, has_instants
from .high_level import Edge, HighLevel, Phase
from .proof import Proof, Row
from .regions import Bounds, cases, layers, pinned, pins, spell_region

Form = dict[Hashable, sympy.Expr]  # unknown -> coefficient


@dataclass(eq=False)
class _Piece:
    kind: Phase  # numbers for the listed variables, and symbols for the others
    bounds: Bounds
    fast: list[Edge]
    phase: Phase  # `kind` and `bounds`, with the variables put in that have only one value
    inner: Bounds

    def h(self, phase: Phase) -> Form:
        loose = [i for i, x in enumerate(self.kind) if x.is_Symbol and self.phase[i] == x]
        return {(self, None): sympy.S.One} | {(self, i): phase[i] for i in loose}


@dataclass
class _Cell:
    """A part of a piece in which each edge keeps its form, and leads into one piece."""

    piece: _Piece
    bounds: Bounds
    edges: list[Edge]
    targets: list[_Piece]
    drops: bool  # does some edge drop or restart a general clock?
    gains: list[Equation] = field(default_factory=list)  # the rates times the changes of n + h


def piecewise_linear_lyapunov(high: HighLevel, places: tuple[int, ...], effort: float) -> Proof:
    """The variables in `places` are symbols; the values of the others are listed."""
    return _PiecewiseLinear(high, places, effort).prove()


class _PiecewiseLinear:
    def __init__(self, high: HighLevel, places: tuple[int, ...], effort: float) -> None:
        self.high, self.places, self.effort, self.n = high, places, effort, high.level
        setting, self.box = high.setting, Bounds()
        self.symbols = {place: sympy.Symbol(high.names[place]) for place in places}
        high.cases |= set(self.symbols.values())
        for place, x in self.symbols.items():
            ends = [to_sympy(setting.bound(end)) for end in setting.declared.variables[place].ends]
            self.box += [x - ends[0], *(end - x for end in ends[1:])]
        self.quick = [rule for rule in setting.rules if self._may_grow(rule)]
        self.clocks = general_clocks(setting.rules)
        if len({clock.name for clock in self.clocks}) < len(self.clocks) or any(
            rule.holds is not None for rule in setting.rules
        ):
            raise GiveUp("a clock is paused, or its law reads the state")
        self.seeds = high.seeds()
        self.pieces: dict[Phase, list[_Piece]] = {}
        listed = np.unique(self.seeds * ~np.isin(range(len(high.names)), places), axis=0)
        require("symbolic_states", 2 * len(listed) / effort, "The number of phases")
        self.kinds = [self._kind(tuple(map(sympy.Integer, row))) for row in listed.tolist()]

    def _may_grow(self, rule: Rule) -> bool:
        """Is the level in its rate, or in its jumps other than as n += ...?"""
        name = self.high.names[self.high.place]
        for variable, value in rule.do:
            rest = tree.split(value, "add", {name})[1]
            if rest != tree.name(name) if variable == name else name in value.names:
                return True
        return name in rule.rate.names

    def _kind(self, phase: Phase) -> Phase:
        kind = tuple(self.symbols.get(place, value) for place, value in enumerate(phase))
        if any(not x.is_Integer for place, x in enumerate(kind) if place not in self.places):
            raise GiveUp("the other variables depend on the counted ones")
        return kind

    def _fast(self, phase: Phase) -> list[Edge]:
        edges = self.high.edges(phase, self.quick)
        if any(edge.target is None and edge.rule.after is not None for edge in edges):
            raise GiveUp("a clock leads to a low level")
        edges = [e for e in edges if e.target is None or self.high.order(e.rate) > 0]
        return [edge for edge in edges if not self.high.vanishes(edge.rate)]

    def _pieces(self, kind: Phase) -> list[_Piece]:
        high = self.high
        if kind not in self.pieces:
            require("symbolic_states", 2 * len(self.pieces) / self.effort, "The number of phases")
            self.pieces[kind], region = [], high.region
            for whole, fast in cases(high, self.box, functools.partial(self._fast, kind)):
                for bounds in [whole] if fast else self._slow_parts(kind, whole):
                    values = pins(high, bounds)
                    inner = pinned(bounds, values)
                    own = [b for b in inner if b.free_symbols & high.cases]
                    if all(high.at_least_zero(b, True) for b in inner if b not in own):
                        phase = tuple(pinned(kind, values))
                        self.pieces[kind].append(_Piece(kind, bounds, fast, phase, own))
            high.region = region
        return self.pieces[kind]

    def _slow_parts(self, kind: Phase, bounds: Bounds) -> list[Bounds]:
        """A slow region in layers; or its first layer and the rest, if that is never reached."""
        parts = list(layers(self.high, bounds))
        for bound in bounds[len(self.box) :] if len(parts) == 1 else ():
            if not self._is_needed(kind, [*bounds, bound - 1]):
                return [[*bounds, -bound], [*bounds, bound - 1]]
        return parts

    def _is_needed(self, kind: Phase, bounds: Bounds) -> bool:
        """A region is passed over only if it has states at the numeric point, none reachable."""
        states, here = self.seeds, pinned(bounds, self.high.setting.point)
        inside = np.ones(len(states), dtype=bool)
        for place, value in enumerate(kind):
            inside &= place in self.places or states[:, place] == int(value)
        for bound in here:
            terms = (float(bound.coeff(x)) * states[:, p] for p, x in self.symbols.items())
            inside &= sum(terms, float(bound.as_coeff_Add()[0])) >= 0
        return bool(inside.any()) or not feasible(here)

    def _find(self, edge: Edge, source: _Piece) -> _Piece:
        if edge.target is None:
            raise GiveUp("some jumps go to a low level")
        high, at = self.high, {x: edge.target[place] for place, x in self.symbols.items()}
        options = []
        for piece in self._pieces(self._kind(edge.target)):
            tests = pinned(piece.bounds[len(self.box) :], at)
            if not any(high.known(test) is False for test in tests):
                options.append((piece, tests))
        for piece, tests in options[:-1]:
            if all(high.at_least_zero(test, True) for test in tests):
                return piece
        # Where a jump would leave the ranges, its rate is zero and any piece will do.
        return options[-1][0] if options else source

    def _describe(self, piece: _Piece) -> tuple[list[Edge], list[_Piece], bool]:
        high = self.high
        edges = self._fast(piece.phase) if piece.fast else high.edges(piece.phase)
        targets, drops = [self._find(edge, piece) for edge in edges], False
        for clock in (clock for clock in self.clocks if high.edges(piece.phase, [clock])):
            for edge in (edge for edge in edges if edge.rule is not clock):
                drops |= edge.rule is not clock and edge.rule.resets(clock)
                drops |= not high.edges(edge.target or (), [clock])
        return edges, targets, drops

    def _side_exits(self, piece: _Piece, rules: list[Rule]) -> list[_Piece]:
        return [self._find(edge, piece) for edge in self.high.edges(piece.phase, rules)]

    def _unsure_rules(self, kept: list[_Piece]) -> list[Rule]:
        """The rules that might lead out of the pieces that are kept."""
        high, instance = self.high, self.high.setting.space.instance
        if len(kept) < sum(map(len, self.pieces.values())):
            return high.setting.rules
        listed = [p for p in range(len(high.names)) if p not in (*self.places, high.place)]
        ends = [(instance.low[p], instance.high[p]) for p in listed]
        box = math.prod(math.inf if top is None else top - low + 1 for low, top in ends)
        names = {high.names[p] for p in listed} if len(self.kinds) < box * high.period else set()
        return [rule for rule in high.setting.rules if names & dict(rule.do).keys()]

    def prove(self) -> Proof:
        high = self.high
        kept = [p for k in self.kinds for p in self._pieces(k) if self._is_needed(k, p.bounds)]
        unsure, cells = self._unsure_rules(kept), []
        by_level = all(piece.fast for piece in kept)
        for piece in kept:
            reached = []
            if not by_level:
                task = functools.partial(self._describe, piece)
                for bounds, (edges, targets, drops) in cases(high, piece.inner, task):
                    cells.append(_Cell(piece, bounds, by_means(high, edges), targets, drops))
                    reached += targets
            if piece.fast and unsure:
                exits = cases(high, piece.inner, functools.partial(self._side_exits, piece, unsure))
                reached += [target for _, targets in exits for target in targets]
            kept += [target for target in dict.fromkeys(reached) if target not in kept]
            if not all(any(b.coeff(x) < 0 for b in piece.bounds) for x in self.symbols.values()):
                raise GiveUp("more than one variable is unbounded")
        return self._by_the_level(kept) if by_level else self._checked(cells, self._solve(cells))

    def _by_the_level(self, pieces: list[_Piece]) -> Proof:
        """V = n, if every phase has fast rules that lower it."""
        high, rows = self.high, []
        for piece in pieces:
            parts = [x for edge in piece.fast for x in (edge.rate, edge.jump)]
            self.field = high.field(parts, self.effort)
            changes = [self.field(edge.rate * edge.jump) for edge in piece.fast]
            order = max((change.order(self.n) for change in changes), default=0)
            if order < 1 or (drift := self._falling(changes, order, piece.bounds)) is None:
                raise GiveUp("the fast rules do not lower the level in every phase")
            rows.append(Row(self._label(piece), sympy.S.Zero, drift, "+ smaller terms"))
        remark = "In every phase, the largest terms of the drift lower the level."
        return Proof(high, [], [], self.n, rows, remarks=[remark])

    def _label(self, piece: _Piece) -> str:
        return spell_region(self.high, piece.phase, piece.inner)

    def _falling(self, changes: list[Ratio], order: float, bounds: Bounds) -> sympy.Expr | None:
        """The terms of this order in a sum, if they are negative throughout a region."""
        leads = [change.lead(self.n) for change in changes if change.order(self.n) == order]
        total = sum(leads, self.field.zero).formula()
        self.high.region = bounds
        signs = {self.high.sign(lead.formula()) for lead in leads}
        falls = signs == {-1} or self.high.sign(total) == -1
        self.high.region = []
        return total * self.n ** int(order) if falls else None

    def _order(self, cell: _Cell) -> float:
        return max([0, *(self.field(edge.rate).order(self.n) for edge in cell.edges)])

    def _solve(self, cells: list[_Cell]) -> dict[Hashable, Ratio]:
        high, n = self.high, self.n
        parts = [x for c in cells for e in c.edges for x in (e.rate, e.jump, *(e.target or ()))]
        parts += [*high.setting.integers, *high.cases]
        self.field = field = high.field(parts, self.effort)
        slow = next(cell.piece for cell in reversed(cells) if not cell.piece.fast)
        equations: list[Equation] = [{(slow, None): field.one}]
        for cell in cells:
            order, own = self._order(cell), cell.piece.h(cell.piece.phase)
            total: Equation = {} if cell.piece.fast else {"d": -field.one}
            for edge, piece in zip(cell.edges, cell.targets, strict=True):
                rate, gain = field(edge.rate), Equation()
                rate = rate.lead(n) if rate.order(n) == order else field.zero
                terms = [(None, edge.jump), *piece.h(edge.target or ()).items()]
                for unknown, factor in [*terms, *((u, -f) for u, f in own.items())]:
                    add_term(gain, unknown, rate * factor)
                    add_term(total, unknown, rate * factor)
                cell.gains.append(gain)
            # A cell that exists for single values of a parameter is left to the check.
            if pins(high, cell.bounds, parameters=True).keys() <= high.cases:
                equations += self._for_all(total, cell.bounds)
        found = solve_linear(equations, field)
        if found is None:
            raise GiveUp("no function that is linear on each piece balances the drift")
        return found

    def _for_all(self, total: Equation, bounds: Bounds) -> list[Equation]:
        """The equations which say that `total` vanishes throughout a region."""
        values = pins(self.high, bounds)
        rows = [{unknown: value.at(values) for unknown, value in total.items()}]
        for x in self.symbols.values():
            by_power: dict[tuple[int, int], Equation] = {}
            for number, row in enumerate(rows):
                for unknown, value in row.items():
                    if value.divides_by(x):
                        raise GiveUp("a rate divides by a counted variable")
                    for power, part in value.coefficients(x).items():
                        add_term(by_power.setdefault((number, power), {}), unknown, part)
            rows = list(by_power.values())
        return rows

    def _checked(self, cells: list[_Cell], found: dict[Hashable, Ratio]) -> Proof:
        """Put h back into the rules, cell by cell."""
        high, n, field = self.high, self.n, self.field
        d, firings = found.get("d", field.zero), dict[str, Ratio]()

        def value(form: Form | Equation) -> Ratio:
            return sum((found.get(u, field.zero) * x for u, x in form.items()), field.zero)

        if any(high.sign(x.denominator()) is None for x in found.values()):
            raise GiveUp("the Lyapunov function is not finite for all values")
        for cell in cells:
            gains, values = list(map(value, cell.gains)), pins(high, cell.bounds, parameters=True)
            if sum(gains, field.zero if cell.piece.fast else -d).at(values):
                raise GiveUp("the Lyapunov function has failed its check")
            for clock in general_clocks([edge.rule for edge in cell.edges]):
                own = [g for g, e in zip(gains, cell.edges, strict=True) if e.rule is clock]
                gain = sum(own, field.zero).at(pins(high, cell.bounds))
                cell.drops |= bool(gain - firings.setdefault(clock.name, gain))
                cell.drops |= bool(gain.formula().free_symbols & high.cases)
        if any(cell.drops for cell in cells) or has_instants(high):
            raise GiveUp("the whole law of a clock may matter")
        if not d:
            raise GiveUp("the drift vanishes in the limit")
        function, descents = self._descent([cell for cell in cells if cell.piece.fast])
        drift, rows = shortest(d.formula(), field, high.signs), []
        constant = not descents and not high.notes
        constant &= not any(edge.rate.has(n) for cell in cells for edge in cell.edges)
        rest = f"+ O({high.epsilon.name}) + o(1)" if descents else "" if constant else "+ o(1)"
        for piece in dict.fromkeys(cell.piece for cell in cells):
            h = value(piece.h(piece.phase)).polynomial_in(self.symbols.values())
            if not piece.fast:
                rows.append(Row(self._label(piece), h, drift, rest))
            parts = {x: bounds for (p, x), bounds in descents.items() if p is piece}
            for x, bounds in parts.items():
                label = spell_region(high, piece.phase, piece.inner if len(parts) == 1 else bounds)
                rows.append(Row(label, h, high.epsilon * x, "+ smaller terms"))
        remarks = [MEANS_REMARK] * bool(firings)
        return Proof(high, [d], [drift], function, rows, constant, remarks)

    def _descent(
        self, cells: list[_Cell]
    ) -> tuple[sympy.Expr, dict[tuple[_Piece, sympy.Expr], Bounds]]:
        """V, with some g that the fast rules lower; and the drift of g in the fast pieces.

        As they keep n + h, they lower -h if they lower the level. Otherwise g is a variable.
        """
        high, field, epsilon = self.high, self.field, self.high.epsilon
        if not cells:
            return self.n + high.h, {}
        others = [(p, sign) for p in range(len(high.names)) if p != high.place for sign in (1, -1)]
        for place, sign in [(high.place, 1), *others]:
            found = {}
            for cell in cells:
                edges = [
                    e if place == high.place else replace(e, jump=e.step(place)) for e in cell.edges
                ]
                changes = [field(edge.rate) * (sign * edge.jump) for edge in edges]
                drift = self._falling(changes, self._order(cell), cell.bounds)
                if drift is None:
                    break
                found[cell.piece, drift] = cell.bounds
            else:
                if place == high.place:
                    return self.n + (1 - epsilon) * high.h, found
                return self.n + high.h + sign * epsilon * sympy.Symbol(high.names[place]), found
        raise GiveUp("the fast rules need not come to an end")
