"""The generating functions of the nodes, with their unknown constants fixed as they are needed."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import sympy

from markovspec.formulas.closed_form.refusal import refusal
from markovspec.symbolic.algebra.printing import spell, unused
from markovspec.symbolic.algebra.rational_functions import Ratio, add_term

from .balance import PLAIN, SCALED, SLOPE, Balance, Coefficient, Unknown, coefficient, runs_of
from .carriers import kind_of, poles
from .functions import Point
from .jumps import LEVEL, power
from .linear import Equations, Form, combined
from .nodes import Link, Node, Nodes
from .roots import Roots
from .runs import Runs


class Solution(ABC):
    """`weights[node, fired]` is the generating function of the time in a node, or of the firings of
    its clock, as a form in functions and constants."""

    weights: dict[tuple[Node, bool], Form]

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, self.field, declared = nodes, nodes.field, nodes.instance.declared
        self.roots = Roots(self.field, [*declared.parameters, *declared.names, "z"])

    @abstractmethod
    def value(self, form: Form) -> Ratio:
        """A form in constants alone."""

    @abstractmethod
    def formula(self, form: Form) -> sympy.Expr: ...

    @abstractmethod
    def explain(self) -> list[str]: ...

    def scaled(self, node: Node, ratio: sympy.Expr) -> Form | None:
        """The generating function of the time in a node at z = `ratio`, if that is a constant."""
        return None

    def observed(self, node: Node) -> Form:
        """The generating function of the probabilities in a node."""
        instant, jumps = self.nodes.instance.declared.instant, self.nodes.jumps
        if instant is not None and jumps.value(
            jumps.setting.bound(instant), jumps.state(node.phase, node.level), False
        ):
            return {}
        kinds = (False, True) if self.nodes.instance.declared.slotted else (False,)
        return combined(*((self.weights.get((node, fired), {}), 1) for fired in kinds))

    def _total(self) -> Form:
        total = combined(*((self.observed(node), 1) for node in self.nodes.every()))
        return coefficient(self.field, total, self.field.unity, 0)


class ByFunctions(Solution):
    """Each condition on the constants is necessary. So once they fix an answer, it is the
    answer."""

    def __init__(self, nodes: Nodes) -> None:
        super().__init__(nodes)
        self.balance, self.functions, self.constants = Balance(nodes), Equations(), Equations()
        forms = list(self.balance.equations.values())
        kind, carriers = kind_of({x for form in forms for x in form if isinstance(x, Unknown)})
        if not self.functions.solve_all(
            forms, lambda x: isinstance(x, Unknown) and x not in carriers
        ):
            raise refusal("the equations of its generating functions are singular")
        self.carriers = kind(self.balance, self.functions.solved, carriers, self.roots)
        self.weights = {key: self.functions.reduced(x) for key, x in self.balance.weights.items()}
        if {x for form in self.weights.values() for x in form if isinstance(x, Unknown)} - set(
            carriers
        ):
            raise refusal("the equations of its generating functions do not determine them")
        self._orders, self._pending, self.used = (
            dict[Point, int](),
            self._conditions(),
            dict[str, None](),
        )
        self.value(self._total())

    def _conditions(self) -> Iterator[tuple[str, Form]]:
        field, solved = self.field, self.functions.solved
        constants = {
            x: None
            for form in self.balance.equations.values()
            for x in form
            if isinstance(x, Coefficient)
        }
        for point in (field.unity, field.origin):
            place = int(point is field.unity)
            for form in poles(self.carriers, list(solved.values()), point):
                yield f"the functions have no pole at z = {place}", form
            if point is field.unity:
                yield "the probabilities sum to 1", self._total() | {None: -field.one}
            for constant in (x for x in constants if x.point is point and x.function in solved):
                own = coefficient(field, solved[constant.function], point, constant.power)
                yield (
                    f"the constants are the functions' own values at z = {place}",
                    combined((own, 1), ({constant: field.one}, -1)),
                )
        yield from self.carriers.connections(self.constants.reduced)

    def _use(self, reason: str, form: Form) -> None:
        form = {k: self.roots.simplified(x) for k, x in self.constants.reduced(form).items()}
        form = {k: x for k, x in form.items() if not self.field.vanishes(x)}
        if unknowns := [x for x in form if x is not None]:
            # Values at 1 are the last to go, since means are made of them.
            self.constants.solve_for(
                max(unknowns, key=lambda x: (x.power, x.point is self.field.origin, -form[x].size)),
                form,
            )
            self.used[reason] = None

    def _expand(self, form: Form, more: int = 0) -> None:
        """Use the carriers' equations for the coefficients in a form."""
        for constant in [
            x for x in form if x is not None and x.function in self.carriers.functions
        ]:
            while (order := self._orders.get(constant.point, 0)) <= constant.power + more:
                self._orders[constant.point] = order + 1
                for equation in self.carriers.local(constant.point, order):
                    self._use("", equation)

    def value(self, form: Form) -> Ratio:
        self._expand(form)
        while (known := self.constants.reduced(form)).keys() - {None}:
            if (condition := next(self._pending, None)) is None:
                self._expand(form | known, more=2)
                if (known := self.constants.reduced(form)).keys() - {None}:
                    raise refusal("its constants depend on complex roots inside the unit circle")
                break
            self._expand(condition[1])
            self._use(*condition)
        return self.roots.simplified(known.get(None, self.field.zero))

    def scaled(self, node: Node, ratio: sympy.Expr) -> Form | None:
        if Unknown(node, SCALED) not in self.carriers.functions or ratio != self.balance.ratio:
            return None
        return {
            Coefficient(Unknown(node, SCALED), self.field.unity, 0): self.field(ratio**node.level)
        }

    @functools.cached_property
    def _carried(self) -> dict[Unknown, sympy.Expr]:
        return self.carriers.formulas(self.value)

    def formula(self, form: Form) -> sympy.Expr:
        rest = self.value({k: x for k, x in form.items() if not isinstance(k, Unknown)})
        parts = (
            self.field.formula(x) * self._carried[k]
            for k, x in form.items()
            if isinstance(k, Unknown)
        )
        return sympy.Add(self.field.formula(rest), *parts)

    def explain(self) -> list[str]:
        field, equations, z = self.field, self.balance.equations, self.field.variable
        stems = [unused(options, self.roots.taken) for options in ("P Q", "S U")]
        names = {
            node: sympy.Function(f"{stems[bool(node.clocks)]}{k}")
            for k, node in enumerate(equations)
        }

        def written(unknown: Any) -> sympy.Expr:
            if unknown is None:
                return sympy.S.One
            if isinstance(unknown, Coefficient):
                own = written(unknown.function).diff(z, unknown.power) / sympy.factorial(
                    unknown.power
                )
                return own.subs(z, int(unknown.point is field.unity))
            own = names[unknown.node]
            return {
                PLAIN: own(z),
                SLOPE: own(z).diff(z),
                SCALED: own((self.balance.ratio or 1) * z),
            }[unknown.kind]

        def side(form: Form, sign: int = 1) -> str:
            return spell(
                sympy.Add(*(field.formula(x * sign) * written(k) for k, x in form.items()))
            )

        legend = [
            f"{spell(z**node.level * name(z))}: "
            f"{'clocks that start in' if node.clocks else 'the states'} {self.nodes.spell(node)}"
            for node, name in names.items()
        ]
        lines = []
        for node, form in equations.items():
            own = {k: x for k, x in form.items() if isinstance(k, Unknown) and k.node == node}
            lines.append(
                f"{side(own, -1)} = {side({k: x for k, x in form.items() if k not in own})}"
            )
        left = [
            f"{spell(written(x))} = {side(self.functions.solved[x])}"
            for function in self.carriers.functions
            for x in [Unknown(function.node, SLOPE if function.kind == PLAIN else PLAIN)]
        ]
        reasons = "; ".join(filter(None, self.used))
        return [
            "\n    ".join(
                ["Generating functions of probabilities, or of rates of starts:", *legend]
            ),
            "\n    ".join(
                ["With each run of a clock summed up by its transform, they balance:", *lines]
            ),
            "\n    ".join(["When the others are eliminated, this is left:", *left])
            if left
            else "These equations are linear, and are solved for the functions.",
            f"The unknown constants follow from these conditions: {reasons}.",
        ]


class ByConstants(Solution):
    """For a finite model; or for one whose level falls by single steps against a clock that raises
    it by one. There the high levels are geometric at all times, with a ratio s, and so they act as
    one state that is left downward at 1 - s times the rate of a step."""

    def __init__(self, nodes: Nodes) -> None:
        super().__init__(nodes)
        field, runs, self.ratio = self.field, runs_of(nodes), self.field.zero
        high = [node for node in runs.links if node.high]
        links = {
            node: [replace(x, step=field.coefficient(x.step, field.unity, 0)) for x in own]
            for node, own in runs.links.items()
        }
        if high:
            links[high[0]] = self._lumped(high, runs)
        runs, entries = Runs(field, links, runs.transforms), Equations()
        entered = {link.target: None for own in links.values() for link in own if not link.kept}
        equations: dict[Node, Form] = {node: {node: -field.one} for node in entered}
        self.weights = {}
        for node in entered:
            for target, flow in runs.entries(response := runs.response(node), frozenset()).items():
                add_term(equations[target], node, flow)
            for (inner, fired), weight in response.items():
                shape = (
                    power(field.z, inner.level)
                    * ((1 - self.ratio) / (1 - self.ratio * field.z) if inner.high else 1)
                    if high
                    else 1
                )
                add_term(self.weights.setdefault((inner, fired), {}), node, weight * shape)
        forms = [
            {k: self.roots.simplified(x) for k, x in form.items()} for form in equations.values()
        ]
        entries.solve_all([*forms, self._total() | {None: -field.one}], lambda x: x is not None)
        self._entries, self._sizes = entries, len(entered)

    def _lumped(self, high: list[Node], runs: Runs) -> list[Link]:
        field, node, usual = self.field, high[0], runs.links[high[0]]
        falls, fires = ([x for x in usual if x.fires == kind] for kind in (False, True))
        plain = all(
            not x.jump.resets and not x.jump.rate.has(LEVEL) and x.target == node for x in usual
        )
        steps = all(x.kept and not x.step * field.z - 1 for x in falls) and all(
            x.jump.least in (0, 1) and x.step.size == 2 for x in fires
        )
        entering = (
            x for own in runs.links.values() for x in own if x.target == node and x.source != node
        )
        lowest = all(
            x.fires and x.source.level + x.jump.least == node.level and x.step.size == 2
            for x in entering
        )
        if (
            len(high) > 1
            or node.paused
            or not (plain and steps and lowest)
            or self.nodes.differing(node.phase, node.level)
        ):
            raise refusal(
                "its level falls while a clock runs, in another way than in the GI/M/c queue"
            )
        rate = sum((field(x.jump.rate) for x in falls), field.zero)
        outcomes = sum((field(x.jump.rate) * field.z / x.step for x in fires), field.zero)
        equation = field.z - outcomes * field.apply(
            runs.transforms[fires[0].jump.rule], 0, rate * (1 - field.z)
        )
        roots = [root for root in self.roots.of([equation.top]) if root.number > 0]
        if len(roots) != 1:
            raise refusal("the ratio of its geometric tail was not found")
        self.ratio = roots[0].point.value
        down = [
            replace(x, step=1 - self.ratio)
            for x in self.nodes.links(node, node.level)
            if not x.fires
        ]
        return [*down, *(replace(x, step=field.one) for x in fires)]

    def value(self, form: Form) -> Ratio:
        if (known := self._entries.reduced(form)).keys() - {None}:
            raise refusal("its balance equations are singular")
        return self.roots.simplified(known.get(None, self.field.zero))

    def formula(self, form: Form) -> sympy.Expr:
        return self.field.formula(self.value(form))

    def explain(self) -> list[str]:
        tail = (
            " High levels act as one state, since they are geometric at all times. Their ratio is "
            f"{spell(self.field.formula(self.ratio))}."
            if self.ratio
            else ""
        )
        return [
            "Each run of a clock is summed up by divided differences of its transform. That leaves "
            f"balance equations for the entries into {self._sizes} states, and the sum of the "
            f"probabilities.{tail}"
        ]


def solve(nodes: Nodes) -> Solution:
    return (
        ByConstants(nodes)
        if not nodes.high_from or nodes.falls_while_running()
        else ByFunctions(nodes)
    )
