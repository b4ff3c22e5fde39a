"""Replaces the random time T of a clock, such as a service time, by finitely many Markovian stages.

This is the method of supplementary variables, with a discrete variable. A state of the model
together with a stage of its running clock is a state of an ordinary Markov chain. There are four
kinds of stages, and `choose_stages` picks one for each clock.

1. **Phases.** For a phase-type law (Neuts) the stage is the phase.

2. **Counts of events.** For any law, the rules that run meanwhile are uniformized at one rate r,
   and the stage counts their events. With N events in T, the clock fires in stage m at the rate

       r * P(N = m) / P(N > m).

   Then each sequence of events has its true probability and takes its true mean time. So the stages
   give the stationary distribution, the hitting probabilities and the mean passage times of the
   model. The last stage stands for all later ones, and keeps the mean of N. For a long tail, two
   stages keep its variance too, which is all that the mean level depends on in many queues.

3. **Approximate phases.** Against many events, a law that is a limit of phase-type laws is replaced
   by one of those. It is as accurate as the truncation settings ask, and takes far fewer stages.

4. **Ages on a grid.** To follow a chain in time, the *ticks* of an independent Poisson process
   stand for the passing of time (Erlangization), and are counted as events too. A law whose jumps
   and kinks lie on a grid counts only the ticks, as if they came at equal distances.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.states.chain import Chain
from markovspec.core.model import CoreInstance
from markovspec.errors import ModelError
from markovspec.language.binding import Clock
from markovspec.language.expressions import is_rational, tree
from markovspec.language.laws import Law, Phases
from markovspec.language.laws.discrete import Deterministic
from markovspec.language.laws.phase_type import PhaseType
from markovspec.solvers.graphs.graph import Graph
from markovspec.support.limits import require
from markovspec_backends import Array, Backend, Number

from .event_counts import Counts, counts

MOST_PHASES = 40  # of an Erlang law; beyond this, counting events takes fewer stages
FEW_EVENTS = 4  # in a clock's mean time; up to here they are counted, unless the tail is long
STAGES_AN_EVENT = 15  # that counting takes with a tail like an exponential one
FINEST_GRID = 400  # steps in the longest time
LEAST_HAZARD = 1e-250  # in floats, so that the rarest outcome of a clock stays possible


@dataclass(frozen=True)
class Stages:
    """The stages of one clock. Each array has an entry for each stage."""

    entry: Array  # the probability of starting there
    fire: Array  # the rate of firing from there
    inner: Graph  # moves between stages
    timed: Array  # False for a stage that takes no time, such as an atom at zero
    uniform: Number | None = None  # the rate of the events, if the stages count them
    approximate: bool = False  # do the stages depend on the truncation settings?
    long: bool = False  # do they end before the tail of the count is negligible?
    ticks: Number = 0  # the rate of the ticks, if they lead from each timed stage to the next

    @property
    def following(self) -> Array:
        """For each stage, the stage after an event."""
        stage = np.arange(len(self.fire))
        return stage if self.uniform is None else np.minimum(stage + 1, len(stage) - 1)


def choose_stages(
    chains: Sequence[Chain],
    cut: TruncationSettings,
    backend: Backend,
    *,
    true_law: bool = False,
    ticks: Number = 0,
    given: Mapping[int, Stages] | None = None,
) -> dict[int, Stages]:
    """The stages of each clock, by the number of its rule, fit for all `chains` of one model.

    With `true_law`, they must give all moments of a time, and not only its mean. `ticks` is the
    rate of the ticks, if there are any. The stages in `given` are taken as they are.
    """
    instance = chains[0].instance
    chosen = dict(given or {})
    for clock in instance.clocks:
        if clock.rule not in chosen:
            with instance.model.at(f'rule "{clock.name}"'):
                chosen[clock.rule] = _stages_of(clock, chains, cut, backend, true_law, ticks)
    return chosen


def _stages_of(
    clock: Clock,
    chains: Sequence[Chain],
    cut: TruncationSettings,
    backend: Backend,
    true_law: bool,
    ticks: Number,
) -> Stages:
    """The cheapest kind of stages that serves for one clock."""
    law = clock.law
    is_exact = not backend.eps
    if has_own_phases(law) or (law.phase_count and (true_law or is_exact)):
        return phase_stages(law.phases(), backend)
    if ticks and law.pieces() and common_step(chains[0].instance):
        return _grid_stages(law, ticks, backend)
    mean = law.mean()
    event_rate = max(fastest_events(chain, clock, backend) for chain in chains)
    if true_law and not event_rate + ticks and 0 < mean < math.inf:
        event_rate = backend.number(1 / mpq(mean))  # the higher moments need some events to count
    rate = event_rate + backend.number(ticks)
    if mean < math.inf and not (rate and mean):  # nothing happens meanwhile: only the mean matters
        return erlang_stages(1, mpq(1) * mean, backend)
    mean_events = 0 if is_exact or mean == math.inf else rate * mean
    phases = nearly_phases(law, rate, cut) if mean_events > FEW_EVENTS else None
    if phases is None or len(phases.entry) > STAGES_AN_EVENT * mean_events:
        counting = _counting_stages(law, rate or backend.one, cut, backend)
        is_heavy = mean_events and _has_heavy_tail(counting, rate)
        phases = nearly_phases(law, rate, cut) if is_heavy else None
        if phases is None and ticks:
            return replace(counting, uniform=event_rate, ticks=backend.number(ticks))
        if phases is None:
            return counting
    return replace(_with_one_entry_and_exit(phases, backend), approximate=not law.phase_count)


def event_rates(chain: Chain, backend: Backend) -> Array:
    """For each state, the total rate of the rules that have no clock."""
    events = chain.graph.only(~chain.fires & (chain.holds < 0))
    return backend.sum_by(events.source, events.rate, chain.graph.size)


def fastest_events(chain: Chain, clock: Clock, backend: Backend) -> Number:
    """The highest total rate of the rules that run against a clock."""
    sources = chain.graph.source[chain.rule == clock.rule]
    return event_rates(chain, backend)[sources].max(initial=backend.zero)


def is_markovian(instance: CoreInstance) -> bool:
    """Are all clocks of phase type, so that the chain on their stages is the model itself?"""
    return not any(is_general(clock.law) for clock in instance.clocks)


def is_general(law: Law) -> bool:
    """Is a time neither of phase type, nor always zero?"""
    return not law.phase_count and bool(law.mean())


def ring_stages(instance: CoreInstance, backend: Backend) -> dict[int, Stages]:
    """For each general clock: a stage in which it runs, and a tick from there to one in which it
    fires at once. The tick stands for the end of its time, which the analysis supplies."""
    one_tick = _grid_stages(Deterministic((tree.ONE,)), 1, backend)
    return {clock.rule: one_tick for clock in instance.clocks if is_general(clock.law)}


# Phases, exact or approximate


def has_own_phases(law: Law) -> bool:
    """Are the law's phases its stages, whatever runs against it?"""
    return isinstance(law, PhaseType) or (law.phase_count or math.inf) <= MOST_PHASES


def phase_stages(phases: Phases[Number], backend: Backend) -> Stages:
    """A stage for each phase; and for an atom at zero one more, which fires at once."""
    order = len(phases.entry) - 1
    size = order + bool(phases.entry[-1])
    source = np.array([source for source, _, _ in phases.moves], dtype=np.int64)
    target = np.array([target for _, target, _ in phases.moves], dtype=np.int64)
    moves = Graph(size, source, target, backend.array([rate for _, _, rate in phases.moves]))
    absorbing = moves.only(target == order)
    fire = backend.sum_by(absorbing.source, absorbing.rate, size)
    fire[order:] = backend.one
    timed = np.arange(size) < order
    return Stages(backend.array(phases.entry[:size]), fire, moves.only(target < order), timed)


def erlang_stages(order: int, mean: Number, backend: Backend) -> Stages:
    """Those of an Erlang time with this order and mean. A mean of 0 gives an atom at zero."""
    if not mean:
        order = 0
    moves = [(phase, phase + 1, order / mean) for phase in range(order)]
    return phase_stages(Phases([1] + [0] * order, moves), backend)


def nearly_phases(law: Law, rate: Number, cut: TruncationSettings) -> Phases[Number] | None:
    """A phase-type law that events of this rate cannot tell from `law`, if it has one.

    The rate is rounded up to a power of 4, so that the result can be reused.
    """
    rounded_rate = gmpy2.exp2(2 * gmpy2.ceil(gmpy2.log2(mpfr(rate)) / 2))
    return _nearly_phases(law, rounded_rate, cut.negligible, gmpy2.get_context().precision)


@functools.lru_cache(maxsize=32)
def _nearly_phases(law: Law, rate: Number, error: Number, bits: int) -> Phases[Number] | None:
    """`bits` is the current precision, and only serves as a key of the cache."""
    with np.errstate(all="ignore"):
        return law.nearly_phases(rate, error) if error else None


def _with_one_entry_and_exit(phases: Phases[Number], backend: Backend) -> Stages:
    """The phases between two stages that take no time. So a jump that starts the clock has one
    target, and its firing one source. The blocks between levels then have a low rank."""
    exit_stage = len(phases.entry)
    moves = [(0, phase + 1, chance) for phase, chance in enumerate(phases.entry) if chance]
    moves += [(source + 1, target + 1, rate) for source, target, rate in phases.moves]
    moves.append((exit_stage, exit_stage + 1, 1))
    stages = phase_stages(Phases([1] + [0] * (exit_stage + 1), moves), backend)
    stage = np.arange(exit_stage + 1)
    return replace(stages, timed=(stage > 0) & (stage < exit_stage))


# Counts of events


def _counting_stages(law: Law, rate: Number, cut: TruncationSettings, backend: Backend) -> Stages:
    """Stage m means that m events of this rate have come since the clock started."""
    if not backend.eps:
        raise ModelError(f"a {law.name} clock has no rational answer.\nPass digits=50 instead.")
    mean_events = rate * law.mean() if law.mean() < math.inf else 0
    require("phases", 4 * mean_events, "Counting the events during this clock")
    # The bulk of the count must lie before its cut: `cut.most` is at least 128, so twice the mean.
    most = cut.most + int(mean_events * cut.most / 64)
    bits = math.ceil(-backend.log2(backend.eps)) + 4
    count = counts(law, rate, cut.negligible, most, bits)
    hazards = [mass / tail for mass, tail in zip(count.masses, count.tails, strict=True)]
    fire = backend.array([*hazards, *_last_hazards(count, hazards)]) * rate
    if backend.bounded_range:
        fire[:-1] = np.maximum(fire[:-1], LEAST_HAZARD)
    entry = backend.zeros(len(fire))
    entry[0] = backend.one
    no_stages = np.zeros(0, dtype=np.int64)
    return Stages(
        entry,
        fire,
        inner=Graph(len(fire), no_stages, no_stages, backend.zeros(0)),
        timed=np.ones(len(fire), dtype=bool),
        uniform=rate,
        approximate=True,
        long=count.pairs is not None,
    )


def _last_hazards(count: Counts, hazards: list[Number]) -> list[Number]:
    """The rates of firing, relative to that of the events, in the stages for all beyond the cut.

    In the last stage the clock sees a geometric number of further events, with the mean 1 / hazard.
    One such stage keeps the mean of the count. With one more stage before it, the variance is kept
    too, if that is finite and possible.
    """
    reaching = count.tails[-1] if count.tails else 1
    further_events = count.rest / reaching  # their mean number, for a clock that gets to the cut
    if count.pairs is not None:
        in_last_stage = count.pairs / count.rest
        if 0 < in_last_stage < math.inf and further_events < in_last_stage + 1:
            return [(in_last_stage + 1) / further_events - 1, 1 / in_last_stage]
    # An infinite mean cannot be kept. The last stage then fires as the one before it.
    return [1 / further_events or hazards[-1]]


def _has_heavy_tail(stages: Stages, rate: Number) -> bool:
    """Does the tail of the count fall so slowly that doubling the stages once or twice would not
    end it? That is taken to be so if it lies above a geometric tail of the ratio 0.93."""
    beyond = np.prod((rate / (rate + stages.fire)).astype(float))
    return stages.long and bool(beyond > 1e-3 * 0.93 ** len(stages.fire))


# Ages on a grid


def common_step(instance: CoreInstance) -> Number | None:
    """The step of a grid that holds all fixed times, and the ends of all uniform ones. None if
    there are no such times, or if the grid would be too fine."""
    pieces = (piece for clock in instance.clocks for piece in clock.law.pieces() or ())
    ends = [end for _, low, high in pieces for end in (low, high) if end]
    if not ends or not all(map(is_rational, ends)):
        return None
    denominator = math.lcm(*(int(mpq(end).denominator) for end in ends))
    step = mpq(math.gcd(*(int(end * denominator) for end in ends)), denominator)
    return step if max(ends) <= FINEST_GRID * step else None


def _masses_on_grid(law: Law, ticks: Number) -> dict[int, Number]:
    """The law of the time in whole ticks. A uniform piece is spread by the trapezoidal rule, which
    keeps its mean."""
    masses: dict[int, Number] = {}
    for chance, low, high in law.pieces() or ():
        if not chance:
            continue
        require("phases", high * ticks, "The ages of the clock")
        first = int(low * ticks)
        last = int(high * ticks)
        for age in range(first, last + 1):
            halves = 2 if first < age < last else 1
            share = mpq(halves, 2 * (last - first)) if first < last else 1
            masses[age] = masses.get(age, 0) + share * mpq(chance)
    return masses


def _grid_stages(law: Law, ticks: Number, backend: Backend) -> Stages:
    """A timed stage for each age in ticks. Where the time can end, a *decision* comes before it: a
    stage that takes no time, and fires with the hazard of that age."""
    masses = _masses_on_grid(law, ticks)
    oldest = max(masses)
    fire: list[Number] = []
    decisions: list[int] = []  # the numbers of their stages
    going_on: list[Number] = []  # the probability of passing each decision
    surviving = sum(masses.values())
    for age in range(oldest + 1):
        if age in masses:
            decisions.append(len(fire))
            going_on.append((surviving - masses[age]) / surviving)
            fire.append(masses[age] / surviving)
            surviving -= masses[age]
        if age < oldest:
            fire.append(0)
    entry = backend.zeros(len(fire))
    entry[0] = backend.one
    passable = np.array(decisions[:-1], dtype=np.int64)
    inner = Graph(len(fire), passable, passable + 1, backend.array(going_on[:-1]))
    timed = ~np.isin(np.arange(len(fire)), decisions)
    return Stages(entry, backend.array(fire), inner, timed, ticks=backend.number(ticks))
