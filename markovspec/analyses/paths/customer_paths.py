"""The paths of a typical waiting customer, in the long run of a truncated model."""

from __future__ import annotations

import copy
import functools
from dataclasses import replace

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.clocks.expansion import TICK, expand
from markovspec.compiler.clocks.stages import choose_stages
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.levels.initial import long_run
from markovspec.compiler.reductions.tagged_customer import TaggedCustomer, numbers_waiting
from markovspec.compiler.states.chain import Chain
from markovspec.errors import ModelError
from markovspec.language.discipline import Discipline
from markovspec.solvers.levels.finite_qbd import Occupation
from markovspec_backends import Array, Backend, Number

from .paths import CUT_OFF, DONE, FAILED, Paths


class CustomerPaths(Paths):
    """`chain` ends at `tops`, and spends the share `at_top` of its time there. A wait that the rule
    `ending` ends is `DONE`, and any other has `FAILED`; by default all are done."""

    extends = False
    ending: str | None = None

    def __init__(
        self,
        generator: BlockGenerator,
        discipline: Discipline,
        chain: Chain,
        tops: Tops,
        cut: TruncationSettings,
        backend: Backend,
        ticks: Number = 0,
    ) -> None:
        self._given, self.instance, self.cut, self.backend = (
            (generator, discipline, chain, tops),
            chain.instance,
            cut,
            backend,
        )
        self.nodes = nodes = expand(
            chain, choose_stages([chain], cut, backend, true_law=True, ticks=ticks), backend
        )
        self.weights, counts = (
            long_run(generator, nodes, backend),
            numbers_waiting(nodes.chain, discipline)[nodes.state],
        )
        recurrent = counts[self.weights != 0]
        if recurrent.min() == recurrent.max():
            raise ModelError(
                f'of: "{discipline.of}" never rises in the long run, so nobody begins to wait.'
            )
        self.always_waiting = int(recurrent.min())
        self.customer = customer = TaggedCustomer(nodes, discipline, generator.open, backend)
        self.graph, self.ticks = customer.graph, customer.rule == TICK
        self.timed, self.later = (
            np.append(nodes.timed[customer.node], [False] * 4),
            np.append(customer.later, customer.size + np.arange(4)),
        )
        named = discipline.arrivals and np.concatenate(
            [self.instance.rules_named(x) for x in discipline.arrivals]
        )
        self.start, self._served = customer.joining(self.weights, named)  # type: ignore[arg-type]
        self.rate = self.start.sum() + self._served.sum()
        if not self.rate:
            raise ModelError("arrivals: these rules never fire in the long run.")
        self.start[DONE] = self._served.sum()
        self.start = self.start / self.rate
        high = np.any(chain.states[nodes.state][:, list(tops)] >= list(tops.values()), axis=1)
        self.at_top = self.weights[high & nodes.timed].sum()
        self.size = max((top - self.instance.low[place] for place, top in tops.items()), default=0)
        self.units = 64 + 4 * float(np.ptp(chain.states, axis=0).sum() + nodes.stage.max())
        self.extent = Extent(
            tops,
            len(chain.states),
            len(self.graph.rate),
            nodes.rough,
            nodes.long_clock,
            chain.lumped(backend),
            leaving=tuple(tops),
        )

    def coordinates(self) -> tuple[Array, Array]:
        customer, (generator, _, chain, _) = self.customer, self._given
        points, levels = (
            self.nodes.points()[customer.node],
            generator.levels(chain)[self.nodes.state[customer.node]],
        )
        if customer.has_positions:
            points = np.column_stack([customer.position, points])
            levels = customer.position
        return np.append(levels, [0] * 4), np.vstack([points, points[[0] * 4]])

    def with_ticks(self, rate: Number) -> Paths:
        return CustomerPaths(*self._given, self.cut, self.backend, rate).ended_by(self.ending)

    def ended_by(self, rule: str | None) -> CustomerPaths:
        """A customer who does not wait is ended by the rule that brings them."""
        if rule is None:
            return self
        own, graph, numbers = copy.copy(self), self.graph, self.instance.rules_named(rule)
        for name in (
            "used",
            "occupation",
            "ends",
            "chances",
            "_times",
            "_between_picks",
            "_rounds",
        ):
            vars(own).pop(name, None)
        others = (graph.target == graph.size + DONE) & ~np.isin(self.customer.rule, numbers)
        own.ending, own.graph, own.start = (
            rule,
            replace(graph, target=graph.target + others),
            self.start.copy(),
        )
        own.start[DONE] = self._served[numbers].sum() / self.rate
        own.start[FAILED] = np.delete(self._served, numbers).sum() / self.rate
        return own

    def mean_waiting(self) -> Number:
        """By Little's law: the rate of all who join, times their mean wait."""
        if self._given[1].arrivals is None:
            return self.times()[self.timed & self.used].sum() * self.rate
        everyone = copy.copy(self)
        everyone.start = self.customer.joining(self.weights, None)[0]
        if ((everyone.start != 0) & ~self.used).any():
            vars(everyone).pop("used"), vars(everyone).pop("occupation", None)
        else:
            vars(everyone)["occupation"] = self.occupation
        return everyone.occupation.times(everyone.start)[self.timed].sum()

    def picked(self, times: Array) -> Array:
        """The flow through the edges that pick the customer, by their targets."""
        edges = self.graph.only(self.customer.picked)
        return self.backend.sum_by(edges.target, times[edges.source] * edges.rate, edges.size)

    @functools.cached_property
    def _between_picks(self) -> Occupation:
        graph = self.graph
        return self.eliminate(
            replace(
                graph, target=np.where(self.customer.picked, graph.size + CUT_OFF, graph.target)
            )
        )

    @functools.cached_property
    def _rounds(self) -> tuple[list[tuple[Number, Number]], list[Array]]:
        return [], [self.start]

    def picks(self, most: int) -> list[tuple[Number, Number]]:
        """For 0 picks and on: the probabilities of being done after just so many, and after
        more."""
        found, flow = self._rounds
        while len(found) <= most and (not found or found[-1][1]):
            times = self._between_picks.times(flow[0])
            flow[0] = self.picked(times)
            found.append((times[DONE], flow[0] @ self.chances))
        return found[: most + 1]
