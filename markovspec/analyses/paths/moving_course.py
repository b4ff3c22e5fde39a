"""The transient distribution of a chain whose mass moves through a large state space.

An epidemic, or a population that starts at 10,000, has its probability on few states at any one
time, but these change. So the chain is followed on a *window* that moves along with the mass (the
sliding windows of Henzinger, Mateescu and Wolf):

1. The least likely states, with a total probability of at most `negligible`, are dropped.
2. The window is the states that are left, with a margin of those that they lead to.
3. The distribution is advanced by uniformization, at the window's own largest rate, for as long as
   the paths that leave the window have a probability of at most `negligible`.

Nothing is subtracted. So every probability is a lower bound, and all that they lack together is
what was dropped or has left, which is added up as *lost*.

The cost is in proportion to the time. Once the mass has come to rest, or if the chain is stiff, the
Krylov methods on a fixed window are quicker, and this one gives up.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from gmpy2 import mpq

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.levels.initial import Initial
from markovspec.compiler.levels.sliding_window import Carried, chain_around
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.index import unique_states
from markovspec.solvers.method import Unsuitable
from markovspec.solvers.transient.evolution import TASK, timed_chain
from markovspec.solvers.transient.uniformization import LEAST_FLOAT, Uniformized
from markovspec.support.limits import limits
from markovspec.support.precision import Precision
from markovspec.support.progress import report
from markovspec_backends import Array, Number

from .model_paths import ModelPaths
from .paths import BASE_ROUNDING, DONE, OUTSIDE

# A window has a margin of so many states for each one that holds mass. It is chosen so that the
# window lasts for about as many events of the uniformization as take the time of building it.
NARROWEST_MARGIN = 0.1
WIDEST_MARGIN = 1.5
NARROWER = 3  # the divisor of a margin that has proved far too wide
TOO_WIDE = 1.25  # states in a window that lasts, for each that holds mass
EVENTS_A_WINDOW = 1000
LEAST_MARGIN = 1000  # states; a smaller window is no quicker
BATCH_TERMS = 4096  # the most members of a family of jumps that are written out
FIRST_EVENTS = 200  # of the uniformization, in the first stretch of time
POISSON_TAIL = 1e-4  # the least Poisson weight, as a share of `negligible`
TAIL_TERMS = 100  # all weights below the least one sum to less than so many times it
CAUTION = 0.93  # a stretch is this much shorter than what the last one suggests
SHORTER = 0.6  # the factor on a stretch that has lost too much
LONGER = 2  # the largest factor from one stretch to the next
FEWEST_EVENTS = 1e-3  # in a stretch; a window that does not last so long has jumps that outrun it
# The rounding errors of a step are of either sign, and the common part is scaled away. So they are
# counted with this share of a unit of the working precision.
ROUNDING_PER_EVENT = 1 / 4
TRIAL_EVENTS = 10_000  # after which the pace of the work so far is believed
PATIENCE = 1 / 4  # the share of limits.work that may be spent
LONG_TRIAL = 100_000  # events after which rates that have not fallen are taken to stay
HOPELESS = 20  # times the events that are allowed; no fall of the rates is hoped to make up for it
STEADY = 0.95  # of the fastest rate, above which the rates have not fallen
MOVING = 0.5  # standard deviations by which a mean must move while the time doubles
# The share of its whole way that a mean makes then: 0.5 with a drift, and 0.29 by diffusion.
DRIFTING = 0.4
KRYLOV_WORK = 15_000  # operations for each state of a fixed window, however long the time
BUILDING_WORK = 2e7  # operations for each window, and for each of its edges:
WORK_PER_EDGE = 300
SMALL_WORK = 2e8  # operations that are not worth giving up for


class Held(NamedTuple):
    """The distribution at one time."""

    states: Array
    probabilities: Array  # of each of these
    lost: Number  # the probability of all paths that are not followed any more
    rewards: Array  # the positive and the negative reward that has accumulated, if one is counted
    units: float  # the relative rounding error, in units of the working precision


class MovingCourse:
    """The distributions at `times`. Raises `Unsuitable` if a fixed window would be quicker.

    `analyse` makes the chain that is followed from each window, and may add a reward to it.
    """

    held: dict[Number, Held]  # by time
    largest: TruncatedChain  # of the windows
    highest: Array  # the largest value of each variable in any window

    def __init__(
        self,
        generator: BlockGenerator,
        precision: Precision,
        times: Sequence[Number],
        negligible: Number,
        analyse: Callable[[TruncatedChain], ModelPaths] = ModelPaths,
    ) -> None:
        self._generator = generator
        self._analyse = analyse
        self.backend = backend = precision.backend
        self.negligible = backend.number(negligible)
        self._least_weight = max(
            self.negligible * POISSON_TAIL, LEAST_FLOAT * backend.bounded_range
        )
        # As everywhere, what is too small for floats is not counted.
        is_underflow = backend.bounded_range and self._least_weight == LEAST_FLOAT
        self._poisson_tails = 0 if is_underflow else TAIL_TERMS * self._least_weight
        self._most_events = (
            float(precision.tol * precision.rounding / backend.eps) / ROUNDING_PER_EVENT
        )
        self._horizon = mpq(max(times))
        self._now = mpq(0)
        self._lost = backend.zero
        self._rewards = backend.zeros(2)
        self._events = 0.0
        self._work = 0.0
        self._fastest_rate = 0.0
        self._largest_size = 0
        self._margin = 1.0
        self.highest = generator.instance.starts.max(axis=0)
        starts = unique_states(generator.instance.starts)[0]
        self._open_window(starts, starts, generator.initial)
        self._stretch = FIRST_EVENTS / float(self._chain.rate)  # the time to try next
        self._first_means = self._earlier_means = self._moments()[0]
        self._earlier_time = mpq(0)
        self.held = {}
        for time in sorted(times):
            while self._now < mpq(time):
                self._advance_toward(mpq(time))
            self.held[time] = self._held_now()

    def _open_window(self, support: Array, rim: Array, initial: Initial | None) -> None:
        """Go on in a new window around the states `support`, from the distribution `initial`.
        Only from those in `rim` can a jump leave them."""
        generator = self._generator
        margin = self._margin_for(len(support))
        cut = TruncationSettings(self._least_weight, BATCH_TERMS)
        chain = chain_around(generator.instance, support, rim, margin, cut, self.backend)
        self._work += BUILDING_WORK + WORK_PER_EDGE * len(chain.rule)
        self.highest = np.maximum(self.highest, chain.states.max(axis=0))
        window = TruncatedChain(generator, self.tops, cut, self.backend, True, initial, chain=chain)
        if chain.inside > self._largest_size:
            self.largest = window
            self._largest_size = chain.inside
        self._paths = paths = self._analyse(window)
        graph, self._vector = timed_chain(
            paths.graph, paths.start, paths.timed[:DONE], self.backend
        )
        is_discrete = generator.instance.time.is_discrete
        self._chain = Uniformized(graph, self.backend, self._least_weight, is_discrete)
        self._fastest_rate = max(self._fastest_rate, float(self._chain.rate))
        self._age = 0.0  # the time that has passed in this window
        self._is_worn = False  # has the mass come near to its edge?
        self._empty_sinks()

    @property
    def tops(self) -> dict[int, int]:
        """For each unbounded variable, a value above all windows and all changes in the rules."""
        caps = self._generator.caps
        return {place: int(max(caps[place], self.highest[place])) for place in self._generator.open}

    def _empty_sinks(self) -> None:
        """Book what the absorbing states have collected."""
        self._rewards = self._rewards + self._vector[DONE:OUTSIDE] / self._paths.sink_unit
        self._lost = self._lost + self._vector[OUTSIDE:].sum()
        self._vector[DONE:] = self.backend.zero

    def _move_window(self) -> None:
        """Drop the least likely states, and open a window around the others."""
        window = self._paths.window
        vector = self._vector[:DONE]
        unlikely = np.flatnonzero(vector <= self.negligible)
        unlikely = unlikely[np.argsort(vector[unlikely])]
        dropped = unlikely[np.cumsum(vector[unlikely]) <= self.negligible]
        self._lost = self._lost + vector[dropped].sum()
        kept = np.delete(np.arange(len(vector)), dropped)
        self._adapt_margin(len(kept))
        states = window.chain.states
        edges = window.chain.graph
        kept_states = window.nodes.state[kept]
        in_support = np.bincount(kept_states, minlength=len(states)) > 0
        rim = np.unique(edges.source[in_support[edges.source] & ~in_support[edges.target]])
        carried = Carried(states.take(kept_states, axis=0), window.nodes.stage[kept], vector[kept])
        self._open_window(states.compress(in_support, axis=0), states[rim], carried)

    def _margin_for(self, support: int) -> int:
        return int(self._margin * support + max(self._margin, 1) * LEAST_MARGIN)

    def _adapt_margin(self, support: int) -> None:
        """Widen the margin if windows wear out too soon, or else narrow it. The next stretch of
        time changes with it."""
        events = self._stretch * float(self._chain.rate)
        factor = min(max(EVENTS_A_WINDOW / events, SHORTER), LONGER)
        before = self._margin_for(support)
        self._margin = min(max(self._margin * factor, NARROWEST_MARGIN), WIDEST_MARGIN)
        widening = self._margin_for(support) / before
        self._stretch *= min(widening, math.sqrt(widening))

    def _advance_toward(self, time: Number) -> None:
        """Try one stretch of time. If it loses too much, only learn from it."""
        report(TASK, float(self._now / self._horizon))
        if self._is_worn:
            self._move_window()
        is_discrete = self._generator.instance.time.is_discrete
        stretch = mpq(math.ceil(self._stretch) if is_discrete else self._stretch)
        length = min(stretch, time - self._now)
        self._check_pace(length)
        self._work += self._chain.cost(length) * self.backend.cost
        vector, events = self._chain.advance(self._vector, self.backend.number(length))
        loss = vector[OUTSIDE:].sum()
        if loss > self.negligible:
            self._shorten(length)
            return
        self._vector = vector
        self._now += length
        self._events += events
        self._lost = self._lost + self._poisson_tails
        self._empty_sinks()
        self._plan_next(length, stretch, loss)
        if self._now >= 2 * self._earlier_time:
            self._check_rest()

    def _shorten(self, length: Number) -> None:
        """After a stretch of this length has lost too much."""
        if not self._age:
            is_one_slot = self._generator.instance.time.is_discrete and length == 1
            if is_one_slot or length * self._chain.rate < FEWEST_EVENTS:
                raise Unsuitable("the jumps are too long for a moving window")
            self._stretch = float(length) * SHORTER
            if self._generator.instance.time.is_discrete:
                self._stretch = max(math.floor(self._stretch), 1)
        else:
            self._stretch = max(self._age, float(length) * SHORTER)
            self._is_worn = True

    def _plan_next(self, length: Number, stretch: Number, loss: Number) -> None:
        """Choose the next stretch, and whether it needs a new window.

        The loss is like the tail of a normal law. So the root of its logarithm is the distance from
        the mass to the edge of the window, in standard deviations, and `room` is that distance over
        the least that will do.
        """
        self._age += float(length)
        room = math.inf
        if loss:
            room = math.sqrt(self.backend.log2(loss) / self.backend.log2(self.negligible))
        if room * CAUTION > LONGER:
            self._stretch = max(self._stretch, self._age * (LONGER - 1))
            if self._is_too_wide():
                self._margin = max(self._margin / NARROWER, NARROWEST_MARGIN)
                self._is_worn = True
        elif length == stretch:
            self._stretch = self._age * room * CAUTION
            self._is_worn = True

    def _is_too_wide(self) -> bool:
        """Has the window lasted so long that a narrower margin would repay its building?"""
        has_lasted = self._age * self._chain.rate > EVENTS_A_WINDOW
        support = np.count_nonzero(self._vector > self.negligible / len(self._vector))
        return bool(has_lasted and len(self._vector) > TOO_WIDE * (support + LEAST_MARGIN))

    def _check_pace(self, length: Number) -> None:
        """Give up if rounding errors or the work will pass their limits, in the next stretch of
        this length or, at the present pace, by the end."""
        is_steady = self._events > LONG_TRIAL and self._chain.rate > STEADY * self._fastest_rate
        if self._events > TRIAL_EVENTS:
            length = max(length, (self._horizon - self._now) / (1 if is_steady else HOPELESS))
        work = self._chain.cost(length)
        is_stepping = work == self._chain.stepping_cost(length)
        events = self._events + (float(length * self._chain.rate) if is_stepping else 0)
        total_work = self._work + work * self.backend.cost
        if events > self._most_events or total_work > PATIENCE * limits.work:
            raise Unsuitable("the time is too long for uniformization")

    def _moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each variable, in floats."""
        held = self._held_now()
        weights = held.probabilities.astype(float)
        means = weights @ held.states
        return means, np.sqrt(weights @ (held.states - means) ** 2)

    def _has_moved(self) -> bool:
        """Has a mean moved since the last look, at half the time or before? A steady drift counts
        with what it will come to by the end."""
        means, deviations = self._moments()
        shift = np.abs(means - self._earlier_means)
        is_drift = shift > DRIFTING * np.abs(means - self._first_means)
        shift[is_drift] *= math.sqrt(self._horizon / self._now)
        self._earlier_means = means
        self._earlier_time = self._now
        return bool((shift > MOVING * deviations).any())

    def _check_rest(self) -> None:
        """Give up if the mass only rests or spreads, and Krylov spaces on the whole box of states
        would be quicker than the steps that are left."""
        if self._has_moved() or not self.backend.bounded_range:
            return
        instance = self._generator.instance
        sides = zip(instance.low, instance.high, self.highest.tolist(), strict=True)
        box = math.prod((seen if high is None else high) - low + 1 for low, high, seen in sides)
        if self._chain.cost(self._horizon - self._now) > SMALL_WORK + KRYLOV_WORK * box:
            raise Unsuitable("the mass has come to rest")

    def _held_now(self) -> Held:
        paths = self._paths
        return Held(
            paths.window.chain.states,
            paths.by_state(self._vector)[:DONE],
            self._lost,
            self._rewards,
            BASE_ROUNDING + ROUNDING_PER_EVENT * self._events,
        )
