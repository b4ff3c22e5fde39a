"""The stages that stand for a clock's time.

For a phase-type law the stage is the phase. For any other, the rules that run meanwhile are
uniformized at one rate, and the stage counts their events. With N events in the clock's time, the
clock fires in stage m at the rate `rate * P(N = m) / P(N > m)`. Then each sequence of events has
its true probability and takes its true mean time, so the stages give the stationary distribution,
the hitting probabilities and the mean passage times of the model.

The last stage stands for all later ones, and keeps the mean of N. For a long tail, two stages
keep its variance too. That is all that the mean level depends on in many queues.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from gmpy2 import mpq

from markovspec._limits import require
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.states.chain import Chain
from markovspec.errors import ModelError
from markovspec.language.instance import Clock
from markovspec.language.laws import Law, Phases
from markovspec.language.laws.phase_type import PhaseType
from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Backend, Number

from .event_counts import counts

MOST_PHASES = 40  # of an Erlang law; beyond this, counting events takes fewer stages
LEAST_HAZARD = 1e-250  # in floats, so that the rarest outcome of a clock stays possible


@dataclass(frozen=True)
class Stages:
    entry: Array  # the probability of starting in each stage
    fire: Array  # the rate of firing from it
    inner: Graph  # moves between stages
    timed: Array  # False for a stage that takes no time, such as an atom at zero
    uniform: Number | None = None  # the rate of the events, if stages count them
    approximate: bool = False  # do they depend on the truncation settings?
    long: bool = False  # do they end before the count's tail is negligible?

    @property
    def following(self) -> Array:
        """The stage after an event."""
        stage = np.arange(len(self.fire))
        return stage if self.uniform is None else np.minimum(stage + 1, len(stage) - 1)


def has_own_phases(law: Law) -> bool:
    """Are the law's phases its stages, whatever runs against it?"""
    return isinstance(law, PhaseType) or (law.phase_count or math.inf) <= MOST_PHASES


def phase_stages(phases: Phases[Number], backend: Backend) -> Stages:
    (entry, moves), order = phases, len(phases.entry) - 1
    size = order + bool(entry[-1])
    source, target = (np.array([move[i] for move in moves], dtype=np.int64) for i in (0, 1))
    graph = Graph(size, source, target, backend.array([move[2] for move in moves]))
    ends = graph.only(target == order)
    fire = backend.sum_by(ends.source, ends.rate, size)
    fire[order:] = backend.one
    timed = np.arange(size) < order
    return Stages(backend.array(entry[:size]), fire, graph.only(target < order), timed)


def erlang_stages(order: int, mean: Number, backend: Backend) -> Stages:
    order *= bool(mean)
    moves = [(i, i + 1, order / mean) for i in range(order)]
    return phase_stages(Phases([1] + [0] * order, moves), backend)


def _counting_stages(law: Law, rate: Number, cut: TruncationSettings, backend: Backend) -> Stages:
    if not backend.eps:
        raise ModelError(f"a {law.name} clock has no rational answer.\nPass digits=50 instead.")
    # However the count is cut, the bulk of its law must lie before the cut.
    typical = rate * law.mean() if law.mean() < math.inf else 0
    require("phases", 4 * typical, "Counting the events during this clock")
    most = cut.most + int(typical * cut.most / 64)
    found = counts(law, rate, cut.negligible, most, math.ceil(-backend.log2(backend.eps)) + 4)
    hazards = [mass / tail for mass, tail in zip(found.masses, found.tails, strict=True)]
    # If the mean is infinite none can be kept, and the last stage fires as the one before it.
    left = found.rest / (found.tails or [1])[-1]  # the mean number of later events
    last, long = [1 / left or hazards[-1]], found.pairs is not None
    if long and 0 < (more := found.pairs / found.rest) < math.inf and left < more + 1:
        last = [(more + 1) / left - 1, 1 / more]
    fire = backend.array([*hazards, *last]) * rate
    if backend.bounded_range:
        fire[:-1] = np.maximum(fire[:-1], LEAST_HAZARD)
    entry, none = backend.zeros(len(fire)), np.zeros(0, dtype=np.int64)
    entry[0] = backend.one
    inner = Graph(len(fire), none, none, backend.zeros(0))
    return Stages(entry, fire, inner, np.ones(len(fire), dtype=bool), rate, True, long)


def event_rates(chain: Chain, backend: Backend) -> Array:
    """For each state, the total rate of the rules that have no clock."""
    events = chain.graph.only(~chain.fires)
    return backend.sum_by(events.source, events.rate, chain.graph.size)


def choose_stages(
    chains: Sequence[Chain], cut: TruncationSettings, backend: Backend, *, phases: bool = False
) -> dict[int, Stages]:
    """The stages of each clock by its rule, fit for all `chains`.

    With `phases`, times must have their true law, and not only their true mean.
    """
    instance, chosen = chains[0].instance, {}
    for clock in instance.clocks:
        with instance.declared.at(f'rule "{clock.name}"'):
            chosen[clock.rule] = _stages(clock, chains, cut, backend, phases)
    return chosen


def _stages(
    clock: Clock, chains: Sequence[Chain], cut: TruncationSettings, backend: Backend, phases: bool
) -> Stages:
    law, rate = clock.law, backend.zero
    if has_own_phases(law) or (law.phase_count and (phases or not backend.eps)):
        return phase_stages(law.phases(), backend)
    if phases and law.mean() != 0:
        raise ModelError(
            f"a generator and distributions in time are not supported for a {law.name} "
            "clock, only for exponential, erlang, hyperexponential and phase_type ones.\n"
            "Use one of those, or simulate. Stationary results, maximum levels, and the "
            "probability and the mean of a first passage work for every law."
        )
    for chain in chains:
        sources = chain.graph.source[chain.rule == clock.rule]
        rate = max(rate, event_rates(chain, backend)[sources].max(initial=backend.zero))
    if (rate and law.mean()) or law.mean() == math.inf:
        return _counting_stages(law, rate or backend.one, cut, backend)
    return erlang_stages(1, mpq(1) * law.mean(), backend)
