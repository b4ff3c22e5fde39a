"""The stages that stand for a clock's time.

For a phase-type law the stage is the phase. For any other, the rules that run meanwhile are
uniformized at one rate, and the stage counts their events. With N events in the clock's time, the
clock fires in stage m at the rate `rate * P(N = m) / P(N > m)`. Then each sequence of events has
its true probability and takes its true mean time, so the stages give the stationary distribution,
the hitting probabilities and the mean passage times of the model.

The last stage stands for all later ones, and keeps the mean of N. For a long tail, two stages
keep its variance too. That is all that the mean level depends on in many queues.

Against many events, a law that is a limit of phase-type laws is replaced by one of those, which is
as accurate as the truncation settings ask, and takes far fewer stages.

To follow a chain in time, the ticks of an independent Poisson process are counted as events too. A
law whose jumps and kinks lie on a grid counts only the ticks, as if they came at equal distances.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.states.chain import Chain
from markovspec.errors import ModelError
from markovspec.language.expressions import is_rational
from markovspec.language.instance import Clock, Instance
from markovspec.language.laws import Law, Phases
from markovspec.language.laws.phase_type import PhaseType
from markovspec.solvers.graphs.graph import Graph
from markovspec.support.limits import require
from markovspec_backends import Array, Backend, Number

from .event_counts import counts

MOST_PHASES = 40  # of an Erlang law; beyond this, counting events takes fewer stages
FEW_EVENTS = 4  # in a clock's mean time; up to here they are counted, unless the tail is long
STAGES_AN_EVENT = 15  # that counting takes with a tail like an exponential one
FINEST_GRID = 400  # steps in the longest time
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
    ticks: Number = 0  # the rate of the ticks, if they lead from each timed stage to the next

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


def nearly_phases(law: Law, rate: Number, cut: TruncationSettings) -> Phases[Number] | None:
    """As `Law.nearly_phases`, for a rate that is rounded up so that the result can be reused."""
    scale = gmpy2.exp2(2 * gmpy2.ceil(gmpy2.log2(mpfr(rate)) / 2))
    return _nearly_phases(law, scale, cut.negligible, gmpy2.get_context().precision)


@functools.lru_cache(maxsize=32)
def _nearly_phases(law: Law, rate: Number, error: Number, bits: int) -> Phases[Number] | None:
    with np.errstate(all="ignore"):
        return law.nearly_phases(rate, error) if error else None


def _between_hubs(phases: Phases[Number], backend: Backend) -> Stages:
    """With an instant stage before the phases and one after them, so that a jump which starts the
    clock has one target, and its firing one source. Level reduction then has a low rank."""
    end = len(phases.entry)
    moves = [(0, i + 1, chance) for i, chance in enumerate(phases.entry) if chance]
    moves += [(i + 1, j + 1, rate) for i, j, rate in phases.moves] + [(end, end + 1, 1)]
    stages = phase_stages(Phases([1] + [0] * (end + 1), moves), backend)
    return replace(stages, timed=np.arange(end + 1) % end > 0)


def erlang_stages(order: int, mean: Number, backend: Backend) -> Stages:
    order *= bool(mean)
    moves = [(i, i + 1, order / mean) for i in range(order)]
    return phase_stages(Phases([1] + [0] * order, moves), backend)


def common_step(instance: Instance) -> Number | None:
    """The step of a grid that holds all fixed times, and the ends of all uniform ones."""
    pieces = (piece for clock in instance.clocks for piece in clock.law.pieces() or ())
    ends = [end for _, *both in pieces for end in both if end]
    if not ends or not all(map(is_rational, ends)):
        return None
    scale = math.lcm(*(int(mpq(end).denominator) for end in ends))
    step = mpq(math.gcd(*(int(end * scale) for end in ends)), scale)
    return step if max(ends) <= FINEST_GRID * step else None


def _grid_stages(law: Law, ticks: Number, backend: Backend) -> Stages:
    """A stage for each tick of the age. An instant one comes before it where the time can end."""
    masses: dict[int, Number] = {}
    for chance, low, high in (piece for piece in law.pieces() or () if piece[0]):
        require("phases", high * ticks, "The ages of the clock")
        first, last = int(low * ticks), int(high * ticks)
        for age in range(first, last + 1):  # the trapezoidal rule, which keeps the mean
            share = mpq(1 + (first < age < last), 2 * (last - first)) if first < last else 1
            masses[age] = masses.get(age, 0) + share * mpq(chance)
    fire, gates, onward, left = list[Number](), list[int](), list[Number](), sum(masses.values())
    for age in range(max(masses) + 1):
        if age in masses:
            gates.append(len(fire))
            onward.append((left - masses[age]) / left)
            fire.append(masses[age] / left)
            left -= masses[age]
        fire += [0] * (age < max(masses))
    entry, passed = backend.zeros(len(fire)), np.array(gates[:-1], dtype=np.int64)
    entry[0], timed = backend.one, ~np.isin(np.arange(len(fire)), gates)
    inner = Graph(len(fire), passed, passed + 1, backend.array(onward[:-1]))
    return Stages(entry, backend.array(fire), inner, timed, ticks=backend.number(ticks))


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


def _is_heavy(stages: Stages, rate: Number) -> bool:
    """Does the tail fall so slowly that doubling the stages once or twice would not end it?"""
    going_on = np.prod((rate / (rate + stages.fire)).astype(float))
    return stages.long and bool(going_on > 1e-3 * 0.93 ** len(stages.fire))


def event_rates(chain: Chain, backend: Backend) -> Array:
    """For each state, the total rate of the rules that have no clock."""
    events = chain.graph.only(~chain.fires & (chain.holds < 0))
    return backend.sum_by(events.source, events.rate, chain.graph.size)


def fastest_events(chain: Chain, clock: Clock, backend: Backend) -> Number:
    """The highest total rate of the rules that run against a clock."""
    sources = chain.graph.source[chain.rule == clock.rule]
    return event_rates(chain, backend)[sources].max(initial=backend.zero)


def choose_stages(
    chains: Sequence[Chain],
    cut: TruncationSettings,
    backend: Backend,
    *,
    true_law: bool = False,
    ticks: Number = 0,
    given: Mapping[int, Stages] | None = None,
) -> dict[int, Stages]:
    """The stages of each clock by its rule, fit for all `chains`.

    With `true_law`, they must give all moments of a time, and not only its mean. `ticks` is a rate.
    """
    instance, chosen = chains[0].instance, dict(given or {})
    for clock in instance.clocks:
        with instance.declared.at(f'rule "{clock.name}"'):
            chosen[clock.rule] = chosen.get(clock.rule) or _stages(
                clock, chains, cut, backend, true_law, ticks
            )
    return chosen


def is_markovian(instance: Instance) -> bool:
    """Are all clocks of phase type, so that the chain on their stages is the model itself?"""
    return all(clock.law.phase_count or not clock.law.mean() for clock in instance.clocks)


def _stages(
    clock: Clock,
    chains: Sequence[Chain],
    cut: TruncationSettings,
    backend: Backend,
    true_law: bool,
    ticks: Number,
) -> Stages:
    law = clock.law
    if has_own_phases(law) or (law.phase_count and (true_law or not backend.eps)):
        return phase_stages(law.phases(), backend)
    if ticks and law.pieces() and common_step(chains[0].instance):
        return _grid_stages(law, ticks, backend)
    own = max(fastest_events(chain, clock, backend) for chain in chains)
    if true_law and not own + ticks and 0 < law.mean() < math.inf:
        own = backend.number(1 / mpq(law.mean()))
    rate = own + backend.number(ticks)
    events = rate * law.mean() if backend.eps and law.mean() < math.inf else 0
    near = nearly_phases(law, rate, cut) if events > FEW_EVENTS else None
    if near is None or len(near.entry) > STAGES_AN_EVENT * events:
        if not (rate and law.mean()) and law.mean() < math.inf:
            return erlang_stages(1, mpq(1) * law.mean(), backend)
        counting = _counting_stages(law, rate or backend.one, cut, backend)
        near = nearly_phases(law, rate, cut) if events and _is_heavy(counting, rate) else None
        if near is None:
            return (
                replace(counting, uniform=own, ticks=backend.number(ticks)) if ticks else counting
            )
    return replace(_between_hubs(near, backend), approximate=not law.phase_count)
