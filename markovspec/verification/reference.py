"""Checks results against a reading of the user's rules that shares nothing with the compiler.

The other checks of `verify` solve or read the model as the compiler has rewritten it, so they would
all repeat a fault in that rewriting. Here the reference is

- the *plain chain*: a Markov chain that is built state by state from the rules as they were
  declared, with each unbounded variable cut at a top. It must agree to seven digits;
- or, where a law has no phases or the states are too many, a simulated path. That shows only gross
  faults, of about a percent or more.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from markovspec.analyses.stationary import Stationary
from markovspec.errors import AccuracyError, LimitError
from markovspec.language.expressions import Expr, Values
from markovspec.language.instance import Instance
from markovspec.language.model import Model
from markovspec.proof.binding import BoundModel, bind_exactly
from markovspec.proof.questions import reward_of
from markovspec.proof.rules import Stop
from markovspec.simulation import simulate
from markovspec.support.display import spell
from markovspec.support.questions import is_mean

from .balance import Weights
from .members import State, reader
from .plain_chain import MOST_STATES, Absorption, LongRun, PlainChain, TooLarge

TOLERANCE = 1e-7  # relative; far above what rounding and the tops can do, and below any real fault
NEGLIGIBLE = 1e-11  # the tops are raised until they misplace no more than this probability
DOUBT_FACTOR = 100  # that probability is an estimate, so this many times as much is allowed for
MOST_DOUBLINGS = 3
# A simulated mean is called a fault if it lies outside twice its interval of this confidence.
SIMULATED_EVENTS = 300_000
CONFIDENCE = 0.9999

Solved = TypeVar("Solved", LongRun, Absorption)


class Finding(NamedTuple):
    """The outcome of a check: a line for the report, and what it found wrong."""

    note: str
    failures: list[str]


class Gap(NamedTuple):
    """A result, beside its value in the plain chain."""

    name: str
    value: float
    reference: float
    size: float  # what the difference is relative to


def _finding(gaps: list[Gap], states: int) -> Finding:
    differences = [abs(gap.value - gap.reference) / (gap.size or 1) for gap in gaps]
    failures = [
        f"{gap.name}: the rules as declared give {spell(float(gap.reference))}, "
        f"and not {spell(float(gap.value))}."
        for gap, difference in zip(gaps, differences, strict=True)
        if not difference <= TOLERANCE
    ]
    largest = spell(float(max(differences, default=0)), 1)
    return Finding(f"The rules as declared, over {states} states: difference {largest}.", failures)


def _solved(
    model: BoundModel,
    weights: Weights,
    stop: Stop | None,
    solve: Callable[[PlainChain], Solved | None],
) -> tuple[Solved, int] | None:
    """An answer from the plain chain, and its number of states; None if that chain is out of reach.

    The first tops lie half as far out again as the states that the solvers found to matter.
    """
    if len(weights.states) > MOST_STATES:
        return None
    spans = {
        place: 3 * (int(weights.states[:, place].max()) - low) // 2 + 8
        for place, (low, high) in enumerate(zip(model.low, model.high, strict=True))
        if high is None
    }
    with contextlib.suppress(AccuracyError, LimitError, TooLarge), np.errstate(all="ignore"):
        for doublings in range(MOST_DOUBLINGS + 1):
            tops = {place: model.low[place] + (span << doublings) for place, span in spans.items()}
            chain = PlainChain(model, tops, stop)
            answer = solve(chain)
            if answer is None:
                break
            size = answer.probability if isinstance(answer, Absorption) else 1
            if answer.doubt <= NEGLIGIBLE * size:
                return answer, chain.size
    return None


def _exactly(instance: Instance) -> BoundModel | None:
    with contextlib.suppress(AccuracyError):
        return bind_exactly(instance.declared)
    return None


def check_long_run(
    instance: Instance, result: Stationary, weights: Weights, values: Mapping[str, float]
) -> Finding | None:
    """The stationary law of the variables, each throughput, and the means among `values`, against
    the plain chain. None if that is out of reach."""
    model = _exactly(instance)
    if model is None or not weights.complete:
        return None
    points = weights.states[:, : len(model.names)]
    likeliest = tuple(points[np.argmax(weights.time)].tolist())
    solved = _solved(model, weights, None, lambda chain: chain.long_run(likeliest))
    if solved is None:
        return None
    long_run, states = solved
    law = _by_state(long_run.points, long_run.probabilities)
    solvers_law = _by_state(points, weights.time / weights.time.sum())
    gaps = [_largest_gap(instance, solvers_law, law)]
    floor = DOUBT_FACTOR * (long_run.doubt + 1e-15) / TOLERANCE  # smaller shares are not resolved
    for rule, reference in zip(model.rules, long_run.throughputs, strict=True):
        with contextlib.suppress(AccuracyError, LimitError):
            size = reference + floor * long_run.throughputs.sum()
            gaps.append(
                Gap(f"throughput({rule.name})", result.throughput(rule.name), reference, size)
            )
    for name, value in values.items():
        if name in model.declared.measures or is_mean(name):
            gaps += _gap_of_mean(name, value, reward_of(model, name).expr, model, law, floor)
    return _finding(gaps, states)


def _by_state(points: np.ndarray, probabilities: np.ndarray) -> dict[State, float]:
    law: dict[State, float] = defaultdict(float)
    for point, probability in zip(points.tolist(), probabilities.tolist(), strict=True):
        law[tuple(point)] += probability
    return law


def _largest_gap(instance: Instance, law: dict[State, float], reference: dict[State, float]) -> Gap:
    """The state whose probability differs most, in absolute terms."""
    state = max(
        law.keys() | reference.keys(), key=lambda s: abs(law.get(s, 0) - reference.get(s, 0))
    )
    return Gap(f"P({instance.spell(state)})", law.get(state, 0.0), reference.get(state, 0.0), 1.0)


def _gap_of_mean(
    name: str, value: float, expr: Expr, model: BoundModel, law: dict[State, float], floor: float
) -> Iterator[Gap]:
    """The gap of one mean, unless it lies wholly beyond the tops or beyond the range of floats."""
    of_scope = reader(expr)
    visited = [state for state, probability in law.items() if probability]
    with contextlib.suppress(OverflowError, LimitError), np.errstate(all="ignore"):
        terms = np.array(
            [of_scope(dict(zip(model.names, state, strict=True))) for state in visited]
        )
        probabilities = np.array([law[state] for state in visited])
        size = probabilities @ np.abs(terms) + floor * np.abs(terms).max()
        if 0 < size < math.inf:
            yield Gap(name, value, probabilities @ terms, size)


def check_paths(
    instance: Instance,
    weights: Weights,
    values: Mapping[str, float],
    stop_of: Callable[[BoundModel, str], Stop | None],
) -> Finding | None:
    """Results of a stopped chain against the plain chain. None if that is out of reach for all.

    `stop_of` gives the stopping for a result's name, or None to leave it out. The result "mean" is
    the mean time of the paths, and any other is their probability of reaching the target.
    """
    model = _exactly(instance)
    if model is None:
        return None
    gaps = []
    answers: dict[Stop, tuple[Absorption, int] | None] = {}
    for name, value in values.items():
        stop = stop_of(model, name) if math.isfinite(value) else None
        if stop is None:
            continue
        if stop not in answers:
            answers[stop] = _solved(model, weights, stop, PlainChain.absorption)
        solved = answers[stop]
        if solved is not None:
            reference = solved[0].mean if name == "mean" else solved[0].probability
            gaps.append(Gap(name, value, reference, max(reference, 1e-200)))
    sizes = [solved[1] for solved in answers.values() if solved is not None]
    return _finding(gaps, max(sizes)) if gaps else None


def check_by_simulation(
    model: Model, parameters: Values, instance: Instance, values: Mapping[str, float]
) -> Finding | None:
    """The stationary measures among `values` against one simulated path. None if its intervals
    cannot be trusted, as with a heavy-tailed clock or a path that does not settle."""
    if not all(clock.law.names or clock.law.has_moment(4) for clock in instance.clocks):
        return None
    try:
        run = simulate(model, parameters, events=SIMULATED_EVENTS, confidence=CONFIDENCE)
    except (AccuracyError, LimitError):
        return None
    failures = []
    for name, estimate in run.measures.items():
        width = estimate.high - estimate.low
        if name in values and width and abs(values[name] - estimate.value) > width:
            failures.append(f"{name}: a simulation gives {spell(estimate.value, 4)}.")
    verdict = "disagrees" if failures else "agrees"
    return Finding(
        f"The rules as declared, simulated for {run.events} events: {verdict}.", failures
    )
