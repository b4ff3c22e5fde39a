"""The balance equations of the nodes, as linear equations in their generating functions.

The unknown of a node without clocks is its generating function. That of a node with clocks is the
generating function of the rate at which they start there. Either is divided by z^level first. A
rate in proportion to the level gives a derivative, and one in r^level the value at r z.
"""

from __future__ import annotations

from typing import NamedTuple

import sympy

from markovspec.formulas.closed_form.refusal import refusal
from markovspec.symbolic.algebra.rational_functions import Ratio, add_term

from .functions import Functions, Point
from .jumps import LEVEL, power
from .linear import Form, combined
from .nodes import Link, Node, Nodes
from .runs import Runs
from .transforms import clock_transform

PLAIN, SLOPE, SCALED = range(3)


class Unknown(NamedTuple):
    """A node's function of z: itself, its derivative, or its value at r z."""

    node: Node
    kind: int = PLAIN


class Coefficient(NamedTuple):
    """An unknown constant: that of (z - point)^power in the series of a function."""

    function: Unknown
    point: Point
    power: int


def coefficient(field: Functions, form: Form, point: Point, order: int) -> Form:
    """The coefficient of (z - point)^order in a form, as a form in constants."""
    found: Form = {}
    for unknown, factor in form.items():
        if not isinstance(unknown, Unknown):
            add_term(found, unknown, field.coefficient(factor, point, order))
            continue
        for k in range(order - field.lowest_power(factor, point) + 1):
            part, slope = field.coefficient(factor, point, order - k), unknown.kind == SLOPE
            function = Unknown(unknown.node) if slope else unknown
            add_term(
                found, Coefficient(function, point, k + slope), part * (k + 1) if slope else part
            )
    return found


def split_level(expr: sympy.Expr) -> tuple[list[sympy.Expr], sympy.Expr, sympy.Expr | None] | None:
    """`expr` as a polynomial in the level plus c r^level: its coefficients, c and r."""
    expr, mark = sympy.expand(expr), sympy.Dummy()
    powers = [x for x in expr.atoms(sympy.Pow, sympy.exp) if x.as_base_exp()[1].has(LEVEL)]
    marked = expr.xreplace(dict.fromkeys(powers, mark))
    base = powers[0].subs(LEVEL, 1) if powers else None
    rest, factor = marked.subs(mark, 0), marked.diff(mark)
    geometric = all(
        x.subs(LEVEL, 0) == 1 and not (x.as_base_exp()[1] / LEVEL).has(LEVEL) for x in powers
    )
    if len(powers) > 1 or not geometric or factor.has(LEVEL, mark) or not rest.is_polynomial(LEVEL):
        return None
    return sympy.Poly(rest, LEVEL).all_coeffs()[::-1], factor, base


def runs_of(nodes: Nodes) -> Runs:
    setting = nodes.jumps.setting
    transforms = {k: clock_transform(setting, setting.rules[k]) for k in nodes.clocks}
    links = {
        node: list(nodes.links(node, None if node.high else node.level)) for node in nodes.every()
    }
    return Runs(nodes.field, links, transforms)


class Balance:
    """`weights[node, fired]` is the generating function of the time in a node, or of the firings of
    its clock. Each of `equations` is zero. `ratio` is the r of the values at r z."""

    def __init__(self, nodes: Nodes) -> None:
        nodes.separate_runs()
        self.nodes, self.field, self.runs = nodes, nodes.field, runs_of(nodes)
        self.ratio: sympy.Expr | None = None
        self.weights: dict[tuple[Node, bool], Form] = {}
        self.equations: dict[Node, Form] = {}
        for node in self._entered():
            own = power(self.field.z, node.level)
            self.equations[node] = {Unknown(node): -own} if node.clocks else {}
            response = self.runs.response(node) if node.clocks else {(node, False): self.field.one}
            for key, factor in response.items():
                add_term(self.weights.setdefault(key, {}), Unknown(node), factor * own)
        for (node, fired), weight in self.weights.items():
            self._send(node, fired, weight)

    def _levels(self, node: Node) -> list[int]:
        """The levels of a high node that may be irregular."""
        return [
            k for k in range(node.level, self.nodes.top + 1) if (node.phase, k) in self.nodes.status
        ]

    def _entered(self) -> list[Node]:
        """The nodes that some jump enters without keeping a clock."""
        links = [link for own in self.runs.links.values() for link in own]
        links += [
            x
            for node in self.runs.links
            if node.high
            for k in self._levels(node)
            for x in self.nodes.links(node, k)
        ]
        entered = {link.target for link in links if not link.kept}
        return [node for node in self.runs.links if node in entered or not node.clocks]

    def _send(self, node: Node, fired: bool, weight: Form) -> None:
        """Add the flows out of a node to the equations."""
        field = self.field

        def own(links: list[Link]) -> list[Link]:
            return [link for link in links if link.fires == fired and not link.kept]

        usual = own(self.runs.links[node])
        for link in usual:
            self._add(link, self._times_rate(node, weight, link.jump.rate))
        for level in self._levels(node) if node.high else ():
            there = {(key := ("level", node, fired, level)): power(field.z, level)}
            for links, sign in ((own(list(self.nodes.links(node, level))), 1), (usual, -1)):
                for link in links:
                    self._add(
                        link, combined((there, sign * field(link.jump.rate.subs(LEVEL, level))))
                    )
            # Where the level is regular these terms have cancelled, and no series is needed.
            for equation in (x for x in self.equations.values() if key in x):
                for unknown, factor in combined(
                    (coefficient(field, weight, field.origin, level), equation.pop(key))
                ).items():
                    add_term(equation, unknown, factor)

    def _times_rate(self, node: Node, weight: Form, rate: sympy.Expr) -> Form:
        field = self.field
        if not rate.has(LEVEL):
            return combined((weight, field(rate)))
        parts = split_level(rate)
        if node.clocks:
            raise refusal("rates or weights that vary with the level go with a clock")
        if parts is None or len(parts[0]) > 2 or (parts[2] and self.ratio not in (None, parts[2])):
            raise refusal(
                "it has rates that vary with the level, other than as a + b n or a + b r**n"
            )
        (constant, slope, *_), factor, ratio = [*parts[0], 0], *parts[1:]
        self.ratio, shift = ratio or self.ratio, power(field.z, node.level)
        terms = {
            Unknown(node): field(constant + slope * node.level),
            Unknown(node, SLOPE): field(slope) * field.z,
            Unknown(node, SCALED): field(factor * (ratio or 1) ** node.level),
        }
        return combined((terms, shift))

    def _add(self, link: Link, flow: Form) -> None:
        field = self.field
        share: Ratio = field.coefficient(link.step, field.unity, 0)
        arriving = coefficient(field, flow, field.unity, 0) if link.jump.resets else flow
        self.equations[link.target] = combined(
            (self.equations[link.target], 1), (arriving, link.step)
        )
        if not link.source.clocks:
            self.equations[link.source] = combined((self.equations[link.source], 1), (flow, -share))
