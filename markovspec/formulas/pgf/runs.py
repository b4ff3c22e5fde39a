"""What happens during one run of a clock: the method of supplementary variables.

While the clock runs, the other rules move between nodes by a matrix -M(z) of generating functions.
If its time has the transform f, it fires in the nodes f(M), and spends the times (I - f(M)) / M
there. A pause is cut out of M first. For a triangular M, an entry of f(M) is a sum over paths, of
the rates along the path times a divided difference of f at the diagonal entries (Opitz).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from markovspec.formulas.closed_form.refusal import refusal
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Ratio, add_term

from .functions import Functions
from .jumps import LEVEL
from .linear import Equations, Form, combined
from .nodes import Link, Node
from .transforms import Transform

Clocks = frozenset[int]


class Runs:
    """A `response` is a form in the pairs (node, fired): for one entry, the mean time in each node,
    or the mean number of firings of its clock, until the clocks that began with the entry end."""

    def __init__(
        self,
        field: Functions,
        links: Mapping[Node, list[Link]],
        transforms: Mapping[int, Transform],
    ) -> None:
        self.field, self.links, self.transforms = field, links, transforms
        self._known: dict[Any, Any] = {}

    def rate(self, link: Link) -> Ratio:
        if link.jump.rate.has(LEVEL):
            raise refusal("rates that vary with the level run against a clock")
        return self.field(link.jump.rate) * link.step

    def leaving(self, node: Node) -> Ratio:
        field = self.field
        rates = (
            field.coefficient(self.rate(link), field.unity, 0)
            for link in self.links[node]
            if not link.fires
        )
        return sum(rates, field.zero)

    def entries(self, response: Form, kept: Clocks) -> Form:
        """By their targets, the flows of the jumps that keep just these clocks."""
        flows: Form = {}
        for (node, fired), weight in response.items():
            for link in self.links[node]:
                if link.fires == fired and link.kept == kept:
                    add_term(flows, link.target, weight * self.rate(link))
        return flows

    def response(self, node: Node, outer: Clocks = frozenset()) -> Form:
        """For an entry that keeps the clocks `outer`, which are paused."""
        if (node, outer) not in self._known:
            self._known[node, outer] = self._respond(node, outer)
        return self._known[node, outer]

    def _respond(self, node: Node, outer: Clocks) -> Form:
        own = node.clocks - outer
        if not own:
            return {(node, False): 1 / self.leaving(node)}
        if len(own - {node.running}) > 1:
            raise refusal("two clocks start together, and both are paused")
        (clock,) = own - {node.running} or own
        paused, starts = self._past_pauses({node: self.field.one}, clock, outer | {clock})
        runs = combined(
            *((self._run(start, clock, outer | {clock}), x) for start, x in starts.items())
        )
        pauses = {
            k: x for k, x in self.entries(runs, outer | {clock}).items() if k.running != clock
        }
        found = combined(
            (paused, 1), (runs, 1), (self._past_pauses(pauses, clock, outer | {clock})[0], 1)
        )
        for link in (link for inner, _ in found for link in self.links[inner]):
            if link.kept & own and not link.kept >= outer | {clock} and link.kept - outer - {clock}:
                raise refusal("its clocks do not end in the reverse order of their starts")
        return found

    def _past_pauses(self, flows: Form, clock: int, inner: Clocks) -> tuple[Form, Form]:
        """For flows that keep a clock: the response until it runs again, and where it then does."""
        paused = [node for node in flows if node.running != clock]
        equations: dict[Node, Form] = {
            node: {None: flows[node], node: -self.field.one} for node in paused
        }
        running: dict[Node, Form] = {
            node: {None: x} for node, x in flows.items() if node.running == clock
        }
        for node in paused:
            require("symbolic_states", 2 * len(paused), "The number of phases in a pause")
            for target, flow in self.entries(self.response(node, inner), inner).items():
                if target.running != clock and target not in equations:
                    equations[target] = {target: -self.field.one}
                    paused.append(target)
                add_term(
                    equations[target] if target in equations else running.setdefault(target, {}),
                    node,
                    flow,
                )
        visits = Equations()
        if not visits.solve_all(equations.values(), lambda unknown: unknown is not None):
            raise refusal("a pause need not end")

        def value(form: Form) -> Ratio:
            return visits.reduced(form).get(None, self.field.zero)

        spent = combined(
            *((self.response(node, inner), value({node: self.field.one})) for node in paused)
        )
        return spent, {node: value(form) for node, form in running.items()}

    def _row(self, node: Node, clock: int, inner: Clocks) -> tuple[Ratio, Form]:
        """The diagonal entry of M, and minus the others."""
        if (node, clock, inner) not in self._known:
            onward = self._past_pauses(
                self.entries({(node, False): self.field.one}, inner), clock, inner
            )[1]
            self._known[node, clock, inner] = (
                self.leaving(node) - onward.pop(node, self.field.zero),
                onward,
            )
        return self._known[node, clock, inner]

    def _run(self, start: Node, clock: int, inner: Clocks) -> Form:
        """The response within the nodes in which the clock runs."""
        points, total = [self.field.zero], dict[Any, Ratio]()

        def place(point: Ratio) -> int:
            if all(point - other for other in points):
                points.append(point)
            return next(k for k, other in enumerate(points) if not point - other)

        paths: Form = {(start, ()): self.field.one}  # a node, and the diagonal entries on the way
        for _ in range(len(self.links) + 1):
            before, paths = paths, {}
            for (node, passed), weight in before.items():
                diagonal, onward = self._row(node, clock, inner)
                passed = tuple(sorted((*passed, place(diagonal))))
                add_term(total, (node, True), weight * self._difference(clock, points, passed))
                add_term(
                    total, (node, False), -weight * self._difference(clock, points, (0, *passed))
                )
                for target, rate in onward.items():
                    add_term(paths, (target, passed), -weight * rate)
            if not paths:
                return total
            if any(start == node for node, _ in paths) or len(paths) > 200:
                break
        raise refusal("the phase can go round in a circle while a clock runs")

    def _difference(self, clock: int, points: list[Ratio], places: Iterable[int]) -> Ratio:
        """A divided difference of the clock's transform."""
        first, *_, last = (*(places := tuple(places)), places[-1])
        key = clock, *(str((points[k].top, points[k].bottom)) for k in places)
        if key not in self._known:
            if first == last:
                found = self.field.apply(self.transforms[clock], len(places) - 1, points[first])
                self._known[key] = found / math.factorial(len(places) - 1)
            else:
                rise = self._difference(clock, points, places[1:]) - self._difference(
                    clock, points, places[:-1]
                )
                self._known[key] = rise / (points[last] - points[first])
        return self._known[key]
