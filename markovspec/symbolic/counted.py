"""The drift, with a proof, when one variable has a symbolic range, such as j in 0..c.

The tests in the rules cut that range into regions. In a fast region some rule has a rate that grows
with the level; a slow region has none, and must hold a fixed number of phases. We look for h that
is a j + b in the fast regions and free in the slow phases, such that the fast rules leave n + h
unchanged on average, and all slow phases give it one drift d. These are linear equations. If the
fast rules also lower the level, V = n + (1 - epsilon) h has a negative drift wherever d < 0.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import sympy

from .._limits import require
from ..language import tree
from .algebra import Equation, Field, add_term, solve_linear
from .clock_rates import by_means, general_clocks, only_means_matter
from .high_level import Edge, GiveUp, HighLevel, Phase, Split
from .listed import MEANS_REMARK, seed_phases
from .proof import Proof, spell_phase
from .signs import feasible
from .translate import to_sympy

Result = TypeVar("Result")
EPSILON = sympy.Symbol("ε")
_SHIFTS = tree.CONDITIONS | {"name", "add", "max", "if"}


@dataclass(frozen=True)
class _Region:
    phase: Phase
    bounds: list[sympy.Expr]
    edges: list[Edge]  # of a fast region: its fast edges, and the firings of clocks
    keys: list[dict[Hashable, sympy.Expr]]  # for each edge: h at its target, by unknowns
    label: str = ""


def prove_counted(high: HighLevel, place: int, effort: float) -> Proof:
    return _Counted(high, place, effort).prove()


class _Counted:
    def __init__(self, high: HighLevel, place: int, effort: float) -> None:
        self.high, self.place, self.effort, self.n = high, place, effort, high.level
        variable, setting = high.setting.declared.variables[place], high.setting
        self.j = j = sympy.Symbol(variable.name)
        low, top = (to_sympy(setting.bound(end)) for end in variable.ends)
        self.whole = [j - low, top - j]
        high.cases.add(j)
        self.kinds = list(dict.fromkeys(self._at(phase, j) for phase in seed_phases(high)))
        require("symbolic_states", 10 * len(self.kinds) / effort, "The number of phases")
        name = high.names[high.place]
        self.quick = [
            rule
            for rule in setting.rules
            if rule.after is None
            and (
                name in rule.rate.names
                or name not in dict(rule.do).get(name, tree.name(name)).names
            )
        ]

    def _at(self, phase: Phase, value: sympy.Expr) -> Phase:
        return (*phase[: self.place], value, *phase[self.place + 1 :])

    def _cases(
        self, bounds: list[sympy.Expr], task: Callable[[], Result]
    ) -> Iterator[tuple[list[sympy.Expr], Result]]:
        """The result of `task` in each part of a region in which it needs no further distinction."""
        pending = [bounds]
        for count in itertools.count():
            if not pending:
                return
            require("symbolic_states", 3 * count, "The number of cases")
            self.high.region = bounds = pending.pop()
            try:
                result = task()
            except Split as split:
                pending += [[*bounds, split.fact], [*bounds, -split.fact - 1]]
            else:
                yield bounds, result
            finally:
                self.high.region = []

    def _fast(self, phase: Phase) -> list[Edge]:
        edges = self.high.edges(phase, self.quick)
        return [
            e
            for e in edges
            if e.target is None
            or sympy.degree(sympy.numer(e.rate), self.n) > sympy.degree(sympy.denom(e.rate), self.n)
        ]

    def _points(self, bounds: list[sympy.Expr]) -> list[sympy.Expr]:
        """The values of j in a region, if their number does not depend on the parameters."""
        j, facts = self.j, self.high.facts
        lows = [j - b for b in bounds if b.coeff(j) == 1]
        tops = [j + b for b in bounds if b.coeff(j) == -1]
        spans = [(top - low, low) for low in lows for top in tops if (top - low).is_Integer]
        if not spans:
            raise GiveUp("the number of slow phases depends on the parameters")
        width, low = min(spans, key=lambda span: span[0])
        require("symbolic_states", 5 * int(width), "The number of slow phases")
        points = [low + step for step in range(int(width) + 1)]
        points = [p for p in points if feasible(facts + [b.subs(j, p) for b in bounds])]
        return [
            p for p in points if all(self.high.at_least_zero(b.subs(j, p), True) for b in bounds)
        ]

    def _h(self, phase: Phase | None) -> dict[Hashable, sympy.Expr]:
        if phase is None:
            raise GiveUp("some jumps go to a fixed level")
        kind = self._at(phase, self.j)
        if kind not in self.kinds:
            raise GiveUp("the other variables depend on this one")
        for slow in self.slow:
            if self._at(slow, self.j) == kind and self.high.is_zero(
                slow[self.place] - phase[self.place]
            ):
                return {slow: sympy.S.One}
        return {("a", kind): phase[self.place], ("b", kind): sympy.S.One}

    def prove(self) -> Proof:
        self._check_slow_rules()
        parts = [
            (kind, bounds, edges)
            for kind in self.kinds
            for bounds, edges in list(self._cases(self.whole, lambda kind=kind: self._fast(kind)))  # type: ignore[misc]
        ]
        if all(edges for _, _, edges in parts):
            return self._by_the_level(parts)
        self.slow = [
            self._at(kind, p)
            for kind, bounds, edges in parts
            if not edges
            for p in self._points(bounds)
        ]
        clocks = [rule for rule in self.high.setting.rules if rule.after is not None]

        def described(edges: list[Edge]) -> tuple[list[Edge], list[dict[Hashable, sympy.Expr]]]:
            return edges, [self._h(edge.target) for edge in edges]

        slow = [_Region(phase, [], *described(self.high.edges(phase))) for phase in self.slow]
        fast = [
            _Region(kind, inner, *result, self._spell(kind, bounds))
            for kind, bounds, edges in parts
            if edges
            for inner, result in list(
                self._cases(
                    bounds,
                    lambda kind=kind: described(self._fast(kind) + self.high.edges(kind, clocks)),
                )  # type: ignore[misc]
            )
        ]
        return self._solve(slow, fast)

    def _check_slow_rules(self) -> None:
        """In fast regions, the rules that were passed over must not grow with the level."""
        name = self.high.names[self.high.place]
        for rule in self.high.setting.rules:
            if rule.after is not None and name in rule.rate.names:
                raise GiveUp("the outcome of a clock depends on the level")
            target = dict(rule.do).get(name, tree.name(name))
            if any(name in part.names and part.op not in _SHIFTS for part in target.walk()):
                raise GiveUp("a jump may grow with the level")
            if any(name in value.names for variable, value in rule.do if variable != name):
                raise GiveUp("a phase depends on the level")

    def _by_the_level(self, parts: list[tuple[Phase, list[sympy.Expr], list[Edge]]]) -> Proof:
        """V = n, if every phase has fast rules that lower it."""
        n, rows = self.n, []
        for kind, bounds, edges in parts:
            drift = sympy.Add(
                *(edge.rate * (-n if edge.target is None else edge.jump) for edge in edges)
            )
            value = Field([n, drift], self.effort)(drift)
            lead = value.lead(n).formula()
            if not self._is_negative(lead, bounds) or value.order(n) < 1:
                raise GiveUp("the fast rules do not lower the level in every phase")
            rows.append(
                (
                    self._spell(kind, bounds),
                    sympy.S.Zero,
                    lead * n ** int(value.order(n)),
                    "and smaller terms",
                )
            )
        return Proof(
            self.high,
            [],
            [],
            f"{n} + h",
            rows,
            remarks=["In every phase, rules that grow with the level lower it."],
        )

    def _is_negative(self, value: sympy.Expr, bounds: list[sympy.Expr]) -> bool:
        constant, varying = sympy.factor(value).as_independent(self.j, as_Add=False)
        sign = self.high.signs.sign(constant)
        for factor, power in sympy.factor_list(varying)[1]:
            facts = self.high.facts + bounds
            own = (
                1
                if not feasible([*facts, -factor])
                else -1
                if not feasible([*facts, factor])
                else 0
            )
            sign = (sign or 0) * own**power
        return bool(sign and sign * sympy.factor_list(varying)[0] < 0)

    def _spell(self, kind: Phase, bounds: list[sympy.Expr]) -> str:
        needed = list(bounds)
        for bound in bounds:
            others = [other for other in needed if other is not bound]
            if not feasible([*self.high.facts, *others, -bound - 1]):
                needed = others
        text = spell_phase(self.high, kind).replace(f"{self.j} = {self.j}", "{}")
        return text.format(" and ".join(self._spell_bound(bound) for bound in needed))

    def _spell_bound(self, bound: sympy.Expr) -> str:
        j = self.j
        return {1: f"{j} >= {j - bound}", -1: f"{j} <= {j + bound}"}.get(
            bound.coeff(j), f"{bound} >= 0"
        )

    def _solve(self, slow: list[_Region], fast: list[_Region]) -> Proof:
        high, n, j = self.high, self.n, self.j
        regions, timed = slow + fast, [by_means(high, region.edges) for region in slow + fast]
        high.note_rates([edge for region in slow for edge in region.edges])
        parts = [x for edges in timed for e in edges for x in (e.rate, e.jump, *(e.target or ()))]
        field = Field([n, j, *parts, *(x for phase in self.slow for x in phase)], self.effort)
        sums: list[list[Equation]] = []  # by region and edge: the rate times the change of n + h
        for region, edges in zip(regions, timed, strict=True):
            own = (
                {region.phase: 1}
                if region in slow
                else {("a", region.phase): j, ("b", region.phase): 1}
            )
            sums.append([])
            for edge, key in zip(edges, region.keys, strict=True):
                terms: Equation = {}
                for unknown, factor in [
                    (None, edge.jump),
                    *key.items(),
                    *((u, -f) for u, f in own.items()),
                ]:
                    add_term(terms, unknown, field(edge.rate) * field(factor))
                sums[-1].append(terms)
        equations: list[Equation] = [{self.slow[-1]: field.one}] if self.slow else []
        for region, edges, terms_by_edge in zip(regions, timed, sums, strict=True):
            order = max((field(edge.rate).order(n) for edge in edges), default=0)
            total: Equation = {"d": -field.one} if region in slow else {}
            for terms in terms_by_edge:
                for unknown, value in terms.items():
                    add_term(
                        total, unknown, value.lead(n) if value.order(n) == order else field.zero
                    )
            equations += [total] if region in slow else self._for_all(total, region.bounds, field)
        found = solve_linear(equations, field)
        if found is None or not self.slow:
            raise GiveUp("no function that is linear in the fast phases balances the drift")
        gains = [
            [
                sum((value * found.get(u, 0) for u, value in terms.items()), field.zero)
                for terms in terms_by_edge
            ]
            for terms_by_edge in sums
        ]
        return self._checked(regions, timed, gains, found, field)

    def _only_value(self, bounds: list[sympy.Expr]) -> sympy.Expr | None:
        j = self.j
        return next((j - b for b in bounds if b.coeff(j) == 1 and -b in bounds), None)

    def _for_all(self, total: Equation, bounds: list[sympy.Expr], field: Field) -> list[Equation]:
        """The equations which say that `total` vanishes throughout a region."""
        j, point = self.j, self._only_value(bounds)
        if any(sympy.denom(value.formula()).has(j) for value in total.values()):
            raise GiveUp("a fast rate divides by the counted variable")
        rows: dict[int, Equation] = {}
        for unknown, value in total.items():
            for power, part in value.coefficients(j).items():
                add_term(
                    rows.setdefault(power if point is None else 0, {}),
                    unknown,
                    part if point is None else part * field(point**power),
                )
        return list(rows.values())

    def _checked(
        self,
        regions: list[_Region],
        timed: list[list[Edge]],
        gains: list[list[Any]],
        found: Any,
        field: Field,
    ) -> Proof:
        """Put h back into the rules, region by region."""
        high, n, j, rows = self.high, self.n, self.j, []
        d = found.get("d", field.zero)
        for region, edges, own in zip(regions, timed, gains, strict=True):
            level = sum((field(edge.rate) * field(edge.jump) for edge in edges), field.zero)
            total, order = (
                sum(own, field.zero),
                max((field(e.rate).order(n) for e in edges), default=0),
            )
            if not region.bounds:
                if order < 0 or (total - d).order(n) >= 0:
                    raise GiveUp("the Lyapunov function has failed its check")
                rest = level.lead(n) - d if level.order(n) == 0 else -d
                h = found.get(region.phase, field.zero).formula()
                rows.append(
                    (
                        spell_phase(high, region.phase),
                        h,
                        d.formula() + EPSILON * rest.formula(),
                        "in the limit",
                    )
                )
                continue
            point = self._only_value(region.bounds)
            left = total.lead(n).formula() if total.order(n) >= order else sympy.S.Zero
            if sympy.expand(left if point is None else left.subs(j, point)) != 0:
                raise GiveUp("the Lyapunov function has failed its check")
            if level.order(n) < order or not self._is_negative(
                level.lead(n).formula(), region.bounds
            ):
                raise GiveUp("the fast rules do not lower the level in every phase")
            a, b = (found.get((part, region.phase), field.zero).formula() for part in "ab")
            rows.append(
                (
                    region.label,
                    a * j + b,
                    EPSILON * level.lead(n).formula() * n ** int(order),
                    "and smaller terms",
                )
            )
        remarks = ["ε is a small positive number."]
        if general_clocks([edge for region in regions for edge in region.edges]):
            self._check_clocks(regions, gains)
            remarks.append(MEANS_REMARK)
        if not d:
            raise GiveUp("the drift vanishes in the limit")
        return Proof(
            high,
            [d],
            [d.formula()],
            f"{n} + (1 - ε) * h",
            list(dict.fromkeys(rows)),
            remarks=remarks,
        )

    def _check_clocks(self, regions: list[_Region], gains: list[list[Any]]) -> None:
        """Only a clock that always runs, and always changes V alike, is handled here."""
        edges, limits = [], []
        for number, (region, own) in enumerate(zip(regions, gains, strict=True)):
            point = self._only_value(region.bounds)
            for edge, gain in zip(region.edges, own, strict=True):
                edges.append(
                    Edge((sympy.Integer(number),), edge.target, edge.rate, edge.jump, edge.rule)
                )
                limits.append(
                    gain if point is None else gain.field(gain.formula().subs(self.j, point))
                )
        restarts = any(rule.restart for rule in self.high.setting.rules)
        always = all(
            sum(e.rule is c for e in r.edges) for c in general_clocks(edges) for r in regions
        )
        if restarts or not always or not only_means_matter(edges, limits, lambda clock, edge: True):
            raise GiveUp("the whole law of a clock may matter")
