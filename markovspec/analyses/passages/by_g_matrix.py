"""The probability and the moments of a passage to low levels, with no truncation of the levels.

If all high levels of a model are alike, and hold neither the target nor a taboo, a path that rises
above the low levels (the *boundary*) comes down as the matrix G of Neuts says. The time that each
fall by one level takes has the moments k! G_k, from `solvers/matrix_analytic/g_moments.py`. So the
passage is one of a finite chain: the boundary, and a node for each phase of the levels that it
jumps into, which leads one level down by G. A *node* is a state with the stage of its clock.

Let u_k be the mean of T^k / k! over the paths that succeed, from each node. Then u_0 is 1 in the
target, and

    -Q u_k = S u_(k-1)                            in the boundary,
    u_k = sum_(i = 0..k) G_i u_(k-i)(one lower)   above it,

where S leads to a clock's next stage, as in `paths/paths.py`, or else is the identity. The cost
does not depend on the load, whereas a truncation needs about 30 / (1 - load) levels.

If the level can fall by several steps, so many levels count as one. A jump to a fixed level, as in
a disaster, is a further phase of G. Batches and the stages of clocks are still cut somewhere, and
a `Controller` compares two such cuts.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from markovspec.analyses.paths.beyond_window import holds_from
from markovspec.analyses.paths.paths import BASE_ROUNDING, ROUNDING_PER_STEP, Sum, signed_stirling
from markovspec.analyses.results.quantities import Quantity
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.controller import Controller, Question
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.clocks.expansion import StageExpandedChain
from markovspec.compiler.driver import in_single_steps
from markovspec.compiler.levels.boundary import Boundary
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.levels.initial import Listed
from markovspec.compiler.levels.structure import steady_level
from markovspec.compiler.levels.tail import RepeatingBlocks
from markovspec.compiler.states.transitions import columns_of
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.errors import AccuracyError, LimitError, RangeError
from markovspec.language.expressions import Expr
from markovspec.language.expressions.arrays import spread
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.dense import finite
from markovspec.solvers.gth.factorization import factorize
from markovspec.solvers.matrix_analytic.g_matrix import g_blocks, with_sinks
from markovspec.solvers.matrix_analytic.g_moments import PassageSeries, series_work
from markovspec.solvers.method import Cost, Method, Unsuitable
from markovspec.support.precision import Precision
from markovspec_backends import Array, Backend, Number

MOST_WORK = 2e10  # beyond which dense blocks lose to the sparse levels of a truncation
MOST_PHASES = 2000  # of several levels as one, beyond which they are not even listed
STEPS_FOR_G = 20  # about, of an iteration or a reduction; each takes a product for each block
PACKED_PRODUCTS = 20  # times faster than the wide numbers' single operations


@dataclass
class _Passage(Method):
    """The passage to `to` before `avoid`, for one `cut` of the batches and the stages of clocks.

    With `true_law`, those stages give all moments of a clock's time, and not only the mean.
    """

    generator: BlockGenerator
    to: Expr
    avoid: Expr
    is_stable: bool
    true_law: bool
    cut: TruncationSettings
    backend: Backend

    def cost(self) -> Cost:
        """Lists the boundary and one repeating level, which `solve` then works on."""
        pattern = self._skip_free_pattern()
        self._initial = self._listed_start()
        top = self._last_special_level(pattern)
        edges = pattern.at(pattern.tail.reference)
        self.boundary = Boundary(self.generator, pattern, edges, -1, top, self.true_law)
        if (self.boundary.index.find(self._initial.states) < 0).any():
            raise Unsuitable("it starts in a phase that the repeating levels do not have")
        high = self.boundary.high
        self._jump = high.inherited(pattern.jump)
        block_count = max(int(self._jump.max()), 1) + 2
        phases = high.graph.size
        falls = len(np.unique(high.graph.target[self._jump < 0])) + phases - high.inside
        for_g = STEPS_FOR_G * block_count * phases**2 * falls + phases**3
        work = for_g + series_work(block_count, phases, falls)
        memory = 8 * block_count * phases**2 * self.backend.itemsize
        return Cost(work * max(self.backend.cost / PACKED_PRODUCTS, 1), memory)

    def _skip_free_pattern(self) -> RepeatingBlocks:
        """The edges of a high level, where so many levels count as one that none is skipped on
        the way down."""
        tail = self.generator.tail
        if tail is None or not tail.high_level.is_homogeneous:
            raise Unsuitable("its high levels are not all alike")
        pattern = tail.pattern(self.cut, self.backend)
        longest_fall = -int(pattern.jump.min(initial=0))
        if not 0 < longest_fall * len(tail.phases) <= MOST_PHASES:
            raise Unsuitable("its levels never fall, or have too many phases")
        if longest_fall == 1:
            return pattern
        return tail.grouped(longest_fall).pattern(self.cut, self.backend)

    def _listed_start(self) -> Listed:
        initial = self.generator.initial or Listed(self.generator.instance.starts[:1], np.ones(1))
        if not isinstance(initial, Listed):
            raise Unsuitable("it may start at any level")
        return initial

    def _last_special_level(self, pattern: RepeatingBlocks) -> int:
        """A level above which the blocks repeat, and no path starts or stops."""
        tail = pattern.tail
        instance = tail.instance
        stops = Expr("or", self.to, self.avoid)
        last_change = Quantity(stops).breakpoints(instance, tail.position, tail.phases)
        last_value = int(last_change.max(initial=tail.first_value(0)))
        top = 1 + max(
            steady_level(tail.high_level),
            pattern.blurred,
            tail.horizon + 1,
            (last_value - tail.first_value(0)) // tail.period,
            int(tail.level(self._initial.states).max()),
        )
        if not holds_from(Expr("not", stops), instance, tail.position, tail.states([top + 1])):
            raise Unsuitable("paths may stop at high levels")
        return top

    def solve(self) -> None:
        """Work out G, and eliminate the finite chain. Its last node is that of never returning."""
        boundary = self.boundary
        backend = self.backend
        self._series, self._error_of_g = self._passage_series()
        self._above = np.arange(boundary.size, boundary.graph.size).reshape(-1, boundary.width)
        one_lower = np.vstack([boundary.at(boundary.top), self._above[:-1]])
        fixed = np.tile(boundary.fixed(), (len(self._above), 1))
        self._fall_ends = np.hstack([one_lower, fixed])[:, self._series.falls]
        graph = self._with_falls()

        self._is_target = self._holds(self.to, graph.size)
        graph = graph.only(~(self._is_target | self._holds(self.avoid, graph.size))[graph.source])
        is_hopeful = graph.reached(np.flatnonzero(self._is_target), backward=True)
        graph = graph.only(is_hopeful[graph.source])
        self._start = backend.zeros(graph.size)
        in_nodes = self._initial.over(boundary.nodes, [], boundary.stages, backend)
        self._start[: boundary.size] = in_nodes[: boundary.size]
        self.fails = bool((graph.reached(np.flatnonzero(self._start)) & ~is_hopeful).any())

        self._is_moving = is_hopeful & ~self._is_target
        highest_first = np.append(self._above.ravel()[::-1], np.argsort(boundary.level)[::-1])
        self._factors = factorize(graph, highest_first[self._is_moving[highest_first]], backend)
        self._terms = [self._factors.gains(backend.array(self._is_target.astype(np.int64)))]

    def _passage_series(self) -> tuple[PassageSeries, float]:
        """The terms G_k, and the error of G in units of the working precision."""
        boundary = self.boundary
        backend = self.backend
        longest_rise = max(int(self._jump.max()), 1)
        blocks = with_sinks(*boundary.repeating_blocks(self._jump, longest_rise, 1), backend)
        ageing = backend.zeros(blocks[0].shape)
        timed = np.flatnonzero(boundary.high.timed[: boundary.width])
        ageing[timed, _next_stage(boundary.high)[timed]] = backend.one
        passage, error = g_blocks(blocks, backend)
        self._escapes = backend.zeros(len(passage))
        if not self.is_stable:
            self._escapes = np.maximum(1 - passage.sum(axis=1), backend.zero)
        try:
            return PassageSeries(blocks, ageing, passage, self._escapes, backend), error
        except AccuracyError:  # the drift is not zero, so only rounding has made a sum diverge
            raise RangeError from None

    def _with_falls(self) -> Graph:
        """The boundary's edges, and those that lead down from the levels above it."""
        boundary = self.boundary
        passage = self._series.term(0)[: boundary.width]
        graph = boundary.graph.with_block(self._above, self._fall_ends, passage)
        never = graph.size
        graph = replace(graph, size=never + 1)
        escapes = self._escapes[: boundary.width, None]
        return graph.with_block(self._above, np.full((len(self._above), 1), never), escapes)

    def _holds(self, condition: Expr, size: int) -> Array:
        """A mask of the nodes in which a condition holds. It holds in none that takes no time."""
        nodes = self.boundary.nodes
        chain = nodes.chain
        truth = spread(condition, columns_of(chain.instance, chain.states), len(chain.states))
        by_node = np.where(chain.instant, 0, truth)[nodes.state[: nodes.inside]]
        if np.isnan(by_node).any():
            raise Unsuitable("a condition is undefined in some state")
        return np.append(by_node != 0, np.zeros(size - nodes.inside, bool))

    def _term(self, order: int) -> Array:
        """u_order, for each node."""
        boundary = self.boundary
        backend = self.backend
        later = _next_stage(boundary.nodes)
        while len(self._terms) <= order:
            reward = backend.zeros(len(self._start))
            reward[: boundary.size] = self._terms[-1][later] * boundary.nodes.timed[: boundary.size]
            for power, lower_term in enumerate(reversed(self._terms), start=1):
                of_fall = self._series.term(power)[: boundary.width]
                reward[self._above] += backend.matmul(lower_term[self._fall_ends], of_fall.T.copy())
            self._terms.append(finite(self._factors.gains(reward * self._is_moving), backend))
        return self._terms[order]

    def _rising_moment(self, order: int) -> Number:
        """The mean of T**order; in discrete time, of T (T + 1) ... (T + order - 1)."""
        mean = self._start @ self._term(order)
        for factor in range(2, order + 1):  # a float may not hold the factorial by itself
            mean = mean * factor
        if not mean < math.inf:
            raise RangeError
        return mean

    def answer(self, order: int) -> Answer:
        """The mean of T**order over the paths that succeed, with its rounding error."""
        total = Sum.of_positive(self._rising_moment(order))
        if order > 1 and self.generator.instance.time.is_discrete:
            terms = [n * self._rising_moment(k) for k, n in enumerate(signed_stirling(order))]
            total = Sum(sum(terms), sum(map(abs, terms)))
        cancellation = float(total.size / abs(total.value)) if total.value else 1
        return Answer(total.value, units=self._units(order) * cancellation)

    def reward(self, quantity: Quantity) -> Answer:
        """The mean of a reward until a passage that is sure. Raises `Unsuitable` unless the reward
        is a count of firings, or is nowhere negative and does not read the level."""
        boundary = self.boundary
        if boundary.tail.name in quantity.expr.names:
            raise Unsuitable("the reward may differ between the levels")
        in_a_level = self.backend.zeros(boundary.high.graph.size)
        in_a_level[: boundary.width] = self._reward_rates(quantity, boundary.high)
        rates = self.backend.zeros(len(self._start))
        rates[: boundary.size] = self._reward_rates(quantity, boundary.nodes)
        rates[self._above] = self._series.earned(in_a_level)[: boundary.width]
        by_node = finite(self._factors.gains(rates * self._is_moving), self.backend)
        return Answer(self._start @ by_node, units=self._units(1))

    def _reward_rates(self, quantity: Quantity, nodes: StageExpandedChain) -> Array:
        """For each node inside, the rate at which the reward accrues."""
        chain = nodes.chain
        if quantity.rule is not None:
            is_counted = np.isin(chain.rule, chain.instance.rules_named(quantity.rule))
            edges = nodes.graph.only(nodes.inherited(is_counted))
            return self.backend.sum_by(edges.source, edges.rate, nodes.inside)
        states = chain.states[nodes.state[: nodes.inside]]
        columns = columns_of(chain.instance, states)
        values = quantity.values(chain.instance, columns, self.cut, self.backend)
        if not np.all(values >= 0):
            raise Unsuitable("the reward is negative or undefined in some state")
        return values * nodes.timed[: nodes.inside]

    def _units(self, order: int) -> float:
        """The rounding error of a moment, in units of the working precision."""
        boundary = self.boundary
        steps = boundary.top + boundary.height + boundary.width
        # The k-th moment grows as the power 2 k - 1 of the condition.
        in_tail = (self._error_of_g + ROUNDING_PER_STEP) * (self._series.condition + steps)
        return BASE_ROUNDING + in_tail * max(2 * order - 1, 1)

    @property
    def extent(self) -> Extent:
        """No level is truncated; this says how much of the batches and stages is."""
        low = self.boundary.nodes
        high = self.boundary.high
        return Extent(
            {},
            states=low.chain.inside + high.chain.inside,
            edges=len(low.graph.rate) + len(high.graph.rate),
            approximate=low.rough or high.rough,
            long_clock=low.long_clock or high.long_clock,
            lumped=max(low.chain.lumped(self.backend), high.chain.lumped(self.backend)),
        )


def _next_stage(nodes: StageExpandedChain) -> Array:
    """For each node inside, the one that S leads to."""
    itself = np.arange(nodes.inside)
    return itself if nodes.counts is None else itself + nodes.counts[: nodes.inside]


class PassageByG:
    """The moments of one passage, each to the accuracy of `precision`.

    `verdict` must say that the model is stable, or that it is transient.
    """

    def __init__(
        self,
        generator: BlockGenerator,
        precision: Precision,
        to: Expr,
        avoid: Expr,
        verdict: Verdict,
        true_law: bool,
    ) -> None:
        if not true_law and verdict.stable:
            generator = in_single_steps(generator)

        def solve(tops: Tops, cut: TruncationSettings, backend: Backend) -> _Passage:
            passage = _Passage(generator, to, avoid, bool(verdict.stable), true_law, cut, backend)
            if passage.known_cost.work > MOST_WORK or not passage.known_cost.is_allowed:
                raise Unsuitable("its blocks are too large")
            passage.solve()
            return passage

        # It may widen its numbers, which need not slow down the distribution in time.
        self.controller = Controller(generator, copy.copy(precision), solve, lambda: verdict)

    def moment(self, order: int, label: str) -> Number:
        """The mean of T**order over the paths that succeed; of order 0, their probability.

        Raises `Unsuitable` if the model is not of this kind, or the accuracy is out of reach.
        """
        return self._ask(lambda passage: passage.answer(order), label)

    def reward(self, quantity: Quantity) -> Number:
        """The mean of a reward until a passage that is sure. Raises `Unsuitable` likewise."""
        return self._ask(lambda passage: passage.reward(quantity), quantity.label)

    def _ask(self, question: Question[_Passage], label: str) -> Number:
        try:
            return self.controller.ask(question, label)
        except (AccuracyError, LimitError) as failure:
            raise Unsuitable(str(failure)) from None

    @property
    def fails(self) -> bool:
        """Can a path miss the target?"""
        try:
            return self.controller.current().fails
        except (AccuracyError, LimitError) as failure:
            raise Unsuitable(str(failure)) from None
