"""The wait of a typical customer in a truncated model, as the lifetime of an absorbing chain.

The model is cut at given truncation levels, where jumps beyond are held back. Its stationary
distribution gives the flow of arriving customers into each state of a tagged customer's chain.
Scaled to a total of 1, that flow is the chain's initial distribution: the state just after the
arrival of a typical customer. Those who do not wait start in the absorbing state `DONE`.

`Paths` supplies the moments of the time to absorption. This file adds the split by the rule that
ends the wait, the mean number waiting for a check of Little's law, and the distribution of the
number of *picks*: the times that a counted rule, such as a retrial, falls on this customer.
"""

from __future__ import annotations

import copy
import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.clocks.expansion import TICK, StageExpandedChain, expand
from markovspec.compiler.clocks.stages import choose_stages
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.levels.initial import long_run
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.waiting.own_clocks import ClockOwner, TaggedModel
from markovspec.compiler.waiting.tagged_customer import TaggedCustomer
from markovspec.compiler.waiting.transitions import numbers_waiting
from markovspec.errors import ModelError
from markovspec.language.discipline import Discipline
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.levels.finite_qbd import Occupation
from markovspec_backends import Array, Backend, Number, lazy_import

from .beyond_window import GENTLE, BeyondWindow, loss_weight
from .long_clocks import must_wait_out
from .paths import (
    BASE_ROUNDING,
    CUT_OFF,
    DONE,
    FAILED,
    ROUNDING_PER_STEP,
    SINKS,
    Coordinates,
    Paths,
)

# Sweeps cost less than the fill of an elimination from so many edges, and nodes for each position.
MANY_EDGES = 200_000
WIDE_BLOCK = 1000


@dataclass(frozen=True)
class WaitingPlace:
    """A model, and who waits in it."""

    generator: BlockGenerator
    discipline: Discipline
    # If the customers own clocks that age, the model of `generator` has a tagged customer already.
    tagged: TaggedModel | None = None

    def customer(self, nodes: StageExpandedChain, backend: Backend) -> TaggedCustomer | ClockOwner:
        """The chain of one customer, within a truncated chain of the model."""
        if self.tagged is not None:
            return ClockOwner(nodes, self.discipline, self.tagged, backend)
        return TaggedCustomer(nodes, self.discipline, self.generator.open, backend)


class Picks(NamedTuple):
    """For some k, the probabilities of ending in `DONE` after just k picks, and after more."""

    exactly: Number
    more: Number


class CustomerPaths(Paths):
    """The customer's chain, for the `chain` of the model that is truncated at the levels `tops`.

    A wait that the rule `ending` ends is `DONE`, and any other has `FAILED`. By default all are
    done. `at_top` is the stationary probability of the highest level.
    """

    extends = False  # a higher truncation level changes the initial distribution
    ending: str | None = None

    def __init__(
        self,
        place: WaitingPlace,
        chain: Chain,
        tops: Tops,
        cut: TruncationSettings,
        backend: Backend,
        ticks: Number = 0,
    ) -> None:
        self.place = place
        self.chain = chain
        self.tops = tops
        self.instance = chain.instance
        self.cut = cut
        self.backend = backend
        stages = choose_stages([chain], cut, backend, true_law=True, ticks=ticks)
        self.nodes = nodes = expand(chain, stages, backend)
        self.weights = long_run(place.generator, nodes, backend)
        self.always_waiting = self._fewest_waiting()

        self.customer = customer = place.customer(nodes, backend)
        self.graph = customer.graph
        self.ticks = customer.rule == TICK
        self.timed = np.append(nodes.timed[customer.node], [False] * SINKS)
        self.later = np.append(customer.later, customer.size + np.arange(SINKS))
        self._set_start()

        is_at_top = np.any(chain.states[nodes.state][:, list(tops)] >= list(tops.values()), axis=1)
        self.at_top = self.weights[is_at_top & nodes.timed].sum()
        self.size = max((top - self.instance.low[v] for v, top in tops.items()), default=0)
        steps = float(np.ptp(chain.states, axis=0).sum() + nodes.stage.max())
        self.units = BASE_ROUNDING + ROUNDING_PER_STEP * steps
        self.extent = Extent(
            tops,
            len(chain.states),
            len(self.graph.rate),
            nodes.rough,
            nodes.long_clock,
            chain.lumped(backend),
            leaving=tuple(tops),
        )

    def _fewest_waiting(self) -> int:
        """The least number waiting in the long run. It is an error if the number never changes."""
        discipline = self.place.discipline
        counts = numbers_waiting(self.chain, discipline)[self.nodes.state][self.weights != 0]
        if counts.min() == counts.max():
            raise ModelError(
                f'of: "{discipline.of}" never rises in the long run, so nobody begins to wait.'
            )
        return int(counts.min())

    def _set_start(self) -> None:
        """Set `rate`, at which customers come, and `start`."""
        arrivals = self.place.discipline.arrivals
        rules = None
        if arrivals is not None:
            rules = [number for name in arrivals for number in self.instance.rules_named(name)]
        flow, self._without_wait = self.customer.joining(self.weights, rules)
        flow[DONE] = self._without_wait.sum()
        self.rate = flow.sum()
        if not self.rate:
            raise ModelError("arrivals: these rules never fire in the long run.")
        self.start = flow / self.rate

    def coordinates(self) -> Coordinates:
        """The level is the customer's position if there is one, and otherwise the model's."""
        customer = self.customer
        points = self.nodes.points()[customer.node]
        if customer.has_positions:
            levels = customer.position
            points = np.column_stack([levels, points])
        else:
            levels = self.place.generator.levels(self.chain)[self.nodes.state[customer.node]]
        return Coordinates(np.append(levels, [0] * SINKS), np.vstack([points, points[[0] * SINKS]]))

    def eliminate(self, graph: Graph, reached: Array) -> Occupation:
        """A large chain in which the customer only moves up the line is swept, not eliminated."""
        eliminated = functools.partial(super().eliminate, graph, reached)
        is_large = self.backend.bounded_range and len(graph.rate) > MANY_EDGES
        if not (is_large and self.customer.has_positions):
            return eliminated()
        positions = np.append(self.customer.position, [0] * SINKS)
        is_wide = graph.size > WIDE_BLOCK * positions.max()
        if not is_wide or (positions[graph.target] > positions[graph.source]).any():
            return eliminated()
        with lazy_import:
            from markovspec.analyses.passages.line_sweeps import SweptOccupation

        return SweptOccupation(graph, positions, eliminated)

    def with_ticks(self, rate: Number) -> Paths:
        paths = CustomerPaths(self.place, self.chain, self.tops, self.cut, self.backend, rate)
        return paths.ended_by(self.ending)

    def ended_by(self, rule: str | None) -> CustomerPaths:
        """The chain in which only the waits that `rule` ends are `DONE`.

        The wait of a customer who does not wait is ended by the rule that brings them.
        """
        if rule is None:
            return self
        numbers = self.instance.rules_named(rule)
        split = copy.copy(self)
        for name in vars(self):  # what was worked out holds for the old sinks only
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(split, name)
        graph = self.graph
        by_others = (graph.target == graph.size + DONE) & ~np.isin(self.customer.rule, numbers)
        split.ending = rule
        split.graph = replace(graph, target=np.where(by_others, graph.size + FAILED, graph.target))
        split.start = self.start.copy()
        split.start[DONE] = self._without_wait[numbers].sum() / self.rate
        split.start[FAILED] = np.delete(self._without_wait, numbers).sum() / self.rate
        return split

    def lacks_moment(self, order: int) -> bool:
        """Must some customers wait for a clock whose moment of this order is infinite?"""
        state = self.nodes.state[self.customer.node]
        return bool(must_wait_out(self, self.chain, state, self.customer.rule, order).any())

    def hidden_share(self, order: int, tol: Number) -> Number:
        """What the states beyond the truncation may add to a mean of W**order, relatively, if the
        model slows down there. It is 0 where a comparison of two truncations shows the error."""
        beyond = self._beyond
        factor = beyond.delay(order) if beyond.rate_changes.favour_climbing else 0
        steepness = order * beyond.slowing
        if steepness > GENTLE:
            factor = max(factor, loss_weight(steepness, tol))
        return factor and factor * self.at_top

    @functools.cached_property
    def _beyond(self) -> BeyondWindow:
        return BeyondWindow(self.place.generator, self.tops, self.backend)

    def mean_waiting(self) -> Number:
        """The mean number waiting by Little's law: the rate of all who join, times their wait."""
        if self.place.discipline.arrivals is None:
            return self.times()[self.timed & self.used].sum() * self.rate
        everyone = self.customer.joining(self.weights, None).by_state
        if self.used[everyone != 0].all():
            occupation = self.occupation
        else:  # the others begin in states that the chosen customers never see
            occupation = self.eliminate(self.graph, self.reached_from(everyone))
        return occupation.times(everyone)[self.timed].sum()

    def picked(self, times: Array) -> Array:
        """The flow through the edges that pick the customer, by their targets, if these `times`
        are spent in the nodes."""
        edges = self.graph.only(self.customer.picked)
        return self.backend.sum_by(edges.target, times[edges.source] * edges.rate, edges.size)

    @functools.cached_property
    def _until_a_pick(self) -> Occupation:
        """The factorization of the chain that stops at the next pick."""
        target = np.where(self.customer.picked, self.graph.size + CUT_OFF, self.graph.target)
        return self.eliminate(replace(self.graph, target=target), self.used)

    @functools.cached_property
    def _pick_counts(self) -> _PickCounts:
        return _PickCounts([], self.start)

    def picks(self, most: int) -> list[Picks]:
        """The distribution of the number of picks, from 0 to `most` or to its last value."""
        counts = self._pick_counts
        while len(counts.known) <= most and (not counts.known or counts.known[-1].more):
            times = self._until_a_pick.times(counts.after_last_pick)
            counts.after_last_pick = self.picked(times)
            counts.known.append(Picks(times[DONE], counts.after_last_pick @ self.chances))
        return counts.known[: most + 1]


@dataclass
class _PickCounts:
    """How far the distribution of the number of picks has been worked out."""

    known: list[Picks]
    after_last_pick: Array  # the defective distribution of the node after one more pick than those
