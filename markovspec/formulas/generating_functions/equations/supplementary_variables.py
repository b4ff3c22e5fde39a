"""What happens during one run of a general clock: the method of supplementary variables (Cox).

A clock is a time of any law, such as a service. The states are in *groups*, and the level, which is
the unbounded variable, is carried by powers of z. While a clock runs, the other rules move between
groups at rates that form a matrix -M(z); for the M/G/1 queue, M(z) = lambda - lambda z. If the
clock's time has the Laplace-Stieltjes transform f, then from its start

    it fires in the groups with the generating functions   f(M),
    and spends in them the mean times                      (I - f(M)) / M.

For a triangular M, an entry of f(M) is a sum over the paths between the two groups: the product of
the rates along the path, times the divided difference of f at the diagonal entries on it (Opitz).
The second formula is the same with one more point, 0.

A clock may be paused, as a service is during a repair. A pause is cut out of M first: it becomes an
instant jump with the generating function of all that happens in it. Clocks that start within a
pause are treated by recursion, so clocks must end in the reverse order of their starts.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from markovspec.formulas.common.method import refusal
from markovspec.solvers.exact_elimination import Elimination, add_term, linear_combination
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Ratio

from .jumps import LEVEL
from .state_groups import Clocks, Group, StateGroups, Transition

MOST_PATHS = 200  # of one length, within one run; each is a term of the formulas
ZERO_POINT = 0  # the place of the number 0 in the list of the points of divided differences


class Count(NamedTuple):
    """What is counted in a group: the time there, or with `fired` the firings of its clock."""

    group: Group
    fired: bool


Response = dict[Count, Ratio]  # the generating function of each count
Flows = dict[Group, Ratio]  # the generating function of the entries into each group


class _AfterPauses(NamedTuple):
    during: Response  # what is counted while the clock is paused
    resumed: Flows  # where it then runs again


class _Row(NamedTuple):
    """A row of M."""

    diagonal: Ratio
    onward: Flows  # minus its other entries


class _Path(NamedTuple):
    end: Group
    points: tuple[int, ...]  # the diagonal entries before the end, by their places in a list


class ClockRuns:
    """Sums up the runs of clocks, for a model with these `transitions` out of each group."""

    def __init__(self, groups: StateGroups, transitions: Mapping[Group, list[Transition]]) -> None:
        self.field = groups.field
        self.transitions = transitions
        self.transforms = groups.transforms
        self._responses: dict[tuple[Group, Clocks], Response] = {}
        self._rows: dict[tuple[Group, int, Clocks], _Row] = {}
        self._differences: dict[tuple[int, tuple[str, ...]], Ratio] = {}

    def _rate(self, transition: Transition) -> Ratio:
        """The rate times the generating function of the change of the level."""
        if transition.jump.rate.has(LEVEL):
            raise refusal("rates that vary with the level run against a clock")
        return self.field(transition.jump.rate) * transition.step

    def _leaving_rate(self, group: Group) -> Ratio:
        """The total rate of the rules without a clock."""
        rates = (self._rate(each) for each in self.transitions[group] if not each.fires)
        return sum(map(self.field.at_one, rates), self.field.zero)

    def entries(self, response: Response, kept: Clocks) -> Flows:
        """The flows that come of these counts, by the jumps that keep just the clocks `kept`."""
        flows: Flows = {}
        for (group, fired), weight in response.items():
            for transition in self.transitions[group]:
                if transition.fires == fired and transition.kept == kept:
                    add_term(flows, transition.target, weight * self._rate(transition))
        return flows

    def response(self, group: Group, outer: Clocks = frozenset()) -> Response:
        """All counts that follow one entry into a group, until the clocks that it starts end.

        The clocks in `outer` have begun earlier, and are paused all the while. If the entry starts
        no clock, the response is one stay in the group.
        """
        if (group, outer) not in self._responses:
            self._responses[group, outer] = self._find_response(group, outer)
        return self._responses[group, outer]

    def _find_response(self, group: Group, outer: Clocks) -> Response:
        started = group.clocks - outer
        if not started:
            return {Count(group, False): 1 / self._leaving_rate(group)}
        started_paused = started - {group.running}
        if len(started_paused) > 1:
            raise refusal("two clocks start together, and both are paused")
        (clock,) = started_paused or started  # of two, the paused one is the outer
        alive = outer | {clock}
        before_running = self._after_pauses({group: self.field.one}, clock, alive)
        while_running = linear_combination(
            *((self._run(at, clock, alive), flow) for at, flow in before_running.resumed.items())
        )
        entries = self.entries(while_running, alive)
        into_pauses = {target: flow for target, flow in entries.items() if target.running != clock}
        while_paused = self._after_pauses(into_pauses, clock, alive).during
        parts = (before_running.during, while_running, while_paused)
        response = linear_combination(*((part, 1) for part in parts))
        for count in response:
            for transition in self.transitions[count.group]:
                kept = transition.kept
                if kept & started and not kept >= alive and kept - alive:
                    raise refusal("its clocks do not end in the reverse order of their starts")
        return response

    def _after_pauses(self, flows: Flows, clock: int, alive: Clocks) -> _AfterPauses:
        """Follow flows that keep the clocks `alive`, until `clock` runs.

        The unknowns are the numbers of entries into the groups in which it is paused. Each is the
        flow from outside plus the flows from the others.
        """
        one = self.field.one
        paused = [group for group in flows if group.running != clock]
        equations: dict[Group, dict[Group | None, Ratio]] = {
            group: {None: flows[group], group: -one} for group in paused
        }
        resumed: dict[Group, dict[Group | None, Ratio]] = {
            group: {None: flow} for group, flow in flows.items() if group.running == clock
        }
        for group in paused:  # the list grows as more such groups are met
            require("symbolic_states", 2 * len(paused), "The number of phases in a pause")
            for target, flow in self.entries(self.response(group, alive), alive).items():
                if target.running == clock:
                    add_term(resumed.setdefault(target, {}), group, flow)
                    continue
                if target not in equations:
                    equations[target] = {target: -one}
                    paused.append(target)
                add_term(equations[target], group, flow)
        entries = Elimination[Ratio]()
        if not entries.solve_sparsest_first(equations.values(), size=lambda ratio: ratio.size):
            raise refusal("a pause need not end")

        def value(form: Mapping[Group | None, Ratio]) -> Ratio:
            return entries.reduced(form).get(None, self.field.zero)

        during = linear_combination(*((self.response(g, alive), value({g: one})) for g in paused))
        return _AfterPauses(during, {group: value(form) for group, form in resumed.items()})

    def _row(self, group: Group, clock: int, alive: Clocks) -> _Row:
        """The row of M for a group in which `clock` runs, with the pauses cut out."""
        if (group, clock, alive) not in self._rows:
            direct = self.entries({Count(group, False): self.field.one}, alive)
            onward = self._after_pauses(direct, clock, alive).resumed
            diagonal = self._leaving_rate(group) - onward.pop(group, self.field.zero)
            self._rows[group, clock, alive] = _Row(diagonal, onward)
        return self._rows[group, clock, alive]

    def _run(self, start: Group, clock: int, alive: Clocks) -> Response:
        """The row of `start` in f(M) and in (I - f(M)) / M, by Opitz's sum over paths."""
        points = [self.field.zero]
        response: Response = {}
        paths = {_Path(start, ()): self.field.one}  # with the product of the entries along each
        # In a triangular matrix no path is longer than the number of groups.
        for _ in range(len(self.transitions) + 1):
            longer_paths: dict[_Path, Ratio] = {}
            for path, weight in paths.items():
                row = self._row(path.end, clock, alive)
                passed = tuple(sorted((*path.points, _place_of(row.diagonal, points))))
                firings = self._divided_difference(clock, points, passed)
                time = -self._divided_difference(clock, points, (ZERO_POINT, *passed))
                add_term(response, Count(path.end, True), weight * firings)
                add_term(response, Count(path.end, False), weight * time)
                for target, rate in row.onward.items():
                    add_term(longer_paths, _Path(target, passed), -weight * rate)
            paths = longer_paths
            if not paths:
                return response
            if any(path.end == start for path in paths) or len(paths) > MOST_PATHS:
                break
        raise refusal("the phase can go round in a circle while a clock runs")

    def _divided_difference(
        self, clock: int, points: list[Ratio], places: tuple[int, ...]
    ) -> Ratio:
        """f[x_0, ..., x_m] for a clock's transform f. The x are given by their sorted places.

        At equal points it is the derivative of order m, over m!.
        """
        key = (clock, tuple(str((points[k].top, points[k].bottom)) for k in places))
        if key not in self._differences:
            first = points[places[0]]
            if places[0] == places[-1]:
                order = len(places) - 1
                derivative = self.field.apply(self.transforms[clock], order, first)
                self._differences[key] = derivative / math.factorial(order)
            else:
                without_first = self._divided_difference(clock, points, places[1:])
                without_last = self._divided_difference(clock, points, places[:-1])
                span = points[places[-1]] - first
                self._differences[key] = (without_first - without_last) / span
        return self._differences[key]


def _place_of(point: Ratio, points: list[Ratio]) -> int:
    """The place of a point in a list of different ones. A new one is appended."""
    for place, other in enumerate(points):
        if not point - other:
            return place
    points.append(point)
    return len(points) - 1
