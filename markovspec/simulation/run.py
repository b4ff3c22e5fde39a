"""`simulate`: run one long path, judge whether it settled, and report its averages."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovspec.errors import AccuracyError, ModelError, describe
from markovspec.language.discipline import read_discipline, read_wait
from markovspec.language.expressions import Expr, Formula, Values, tree
from markovspec.language.instance import Instance, instantiate
from markovspec.language.model import Model, declaration_of
from markovspec.support.display import Rows, Tabular
from markovspec.support.limits import require

from .chain import Chain
from .classes import check_modes, closed_class
from .customers import Customers, Waits
from .estimates import BATCHES, TOO_CORRELATED, Estimate, Maximum, Ratio, sample_ratio
from .statistics import Batch, BusyPeriods, Readings
from .walk import Walk

_WARM_UP = 40  # batches that are run first and thrown away: a fifth of the events
_FEWEST_EVENTS = 10_000
_CHUNK = 50_000  # events held in memory at a time
_EVENT_COST = 300  # in the float operations of limits.work
_ENOUGH = 20  # batches in which a measure must vary; also paths that must be absorbed


@dataclass(frozen=True, repr=False)
class Simulation(Tabular):
    """Long-run averages from a simulated path, each with a confidence interval."""

    measures: dict[str, Estimate]
    maximum: Maximum | None  # None unless `of` was given
    notes: tuple[str, ...]  # reasons for caution
    seed: int
    events: int
    confidence: float
    wait: Waits | None = None

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        rows: list[Sequence[str]] = [[name, *e.cells()] for name, e in self.measures.items()]
        note = f"{100 * self.confidence:.10g}% intervals from {self.events:,} events"
        lines = [f"{note}, seed {self.seed}."]
        for sample in filter(None, (self.maximum, self.wait)):
            _, more, periods = sample._table()
            rows, lines = [*rows, *more], [f"{lines[0]} {periods}"]
        return ("measure", "estimate", "low", "high"), rows, "\n".join([*lines, *self.notes])


def simulate(
    model: Model,
    values: Values = None,
    *,
    seed: int = 0,
    events: int = 1_000_000,
    confidence: float = 0.95,
    of: Formula | None = None,
    idle: Formula | None = None,
    wait: object = None,
) -> Simulation:
    """Estimate the model's measures in the long run from one path of `events` jumps or slots.

    The first fifth of the path is a warm-up. With `of`, `.maximum` describes the largest value of
    that expression in a busy period: from leaving the start state, or the states where `idle`
    holds, until the first return. With `wait`, which holds the keywords of `waiting_time` or just
    its `of`, `.wait` describes the waits of real customers. The same seed gives the same result.

    Raises `AccuracyError` if the path does not settle, because the model is unstable or the run
    too short. A measure that varied too rarely gets an interval that says nothing, and a note.
    No run can account for states that it never came near.
    """
    seed, events = _count("seed", seed, 0), _count("events", events, _FEWEST_EVENTS)
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise ModelError(f"confidence must be between 0 and 1, but is {describe(confidence)}.")
    if of is None and idle is not None:
        raise ModelError('"idle" goes with "of".\nSay whose maximum is wanted, as in of="n".')
    require("work", events * _EVENT_COST, "A run with so many events")
    run = _Run(instantiate(declaration_of(model), values), seed, float(confidence), of, idle)
    if wait is not None:
        run.customers = Customers(run.chain, read_discipline(run.instance, **read_wait(wait)))
        run.walk.observe = run.customers.observe
    run.advance(events)
    measures = run.absorbed() if run.absorptions else run.averages()
    maximum, waits = run.maximum(), run.customers and run.customers.waits(float(confidence))
    return Simulation(measures, maximum, tuple(run.notes), seed, events, float(confidence), waits)


def _count(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or int(value) < least:
        raise ModelError(f"{name} must be an integer from {least} on, not {describe(value)}.")
    return int(value)


class _Run:
    def __init__(
        self, instance: Instance, seed: int, confidence: float, of: Any, idle: Any
    ) -> None:
        self.instance, self.confidence = instance, confidence
        self.chain = Chain(instance, seed)
        self.walk = Walk(self.chain, seed)
        self.measures = instance.measures() or {name: tree.name(name) for name in instance.names}
        # The variables are watched too: a measure can look steady while a queue grows.
        watched = {f'variable "{name}"': tree.name(name) for name in instance.names}
        watched |= {f'measure "{name}"': expr for name, expr in self.measures.items()}
        self.readings = Readings(self.chain, watched)
        self.busy = None
        if of is not None:
            self.busy = BusyPeriods(self.chain, instance.read(of, "of"), self._idle(idle))
        self.customers: Customers | None = None
        self.batches: list[Batch] = []
        self.notes: list[str] = []
        self.events = self.absorptions = self.last_absorption = 0
        self.sink = self.chain.start  # the absorbing state, once there are absorptions
        self.visited: set[int] = set()  # after the warm-up

    def _idle(self, idle: Any) -> Expr:
        instance = self.instance
        if idle is not None:
            return instance.read(idle, "idle", condition=True)
        pairs = zip(instance.names, instance.start, strict=True)
        return tree.join("and", [Expr("eq", tree.name(name), tree.num(k)) for name, k in pairs])

    def advance(self, events: int) -> None:
        chain, count = self.chain, _WARM_UP + BATCHES
        for number in range(count):
            batch, end = Batch(len(self.readings.labels)), events * (number + 1) // count
            if self.customers:
                self.customers.is_open = number >= _WARM_UP
            while self.events < end:
                path, stays = self.walk.advance(min(end - self.events, _CHUNK))
                for position in np.flatnonzero(np.isinf(stays)).tolist():
                    if not chain.expanded[path[position]].clocks:
                        self.absorptions += 1
                        self.last_absorption = self.events + position
                        self.sink = chain.expanded[path[position]]
                self.events += len(path)
                if number >= _WARM_UP:
                    self.visited.update(np.unique(path).tolist())
                    if not self.absorptions:
                        batch.add(self.readings, path, stays)
                if self.busy:
                    self.busy.add(path, keep=number >= _WARM_UP)
            if number >= _WARM_UP:
                self.batches.append(batch)
            if number == _WARM_UP + 15:
                self._stop_runaway()

    def _stop_runaway(self) -> None:
        """Spare the rest of the run if each batch so far lies above the one before."""
        for column in self.instance.unbounded:
            least = np.array([batch.least[column] for batch in self.batches])
            if np.isfinite(least).all() and (np.diff(least) > 0).all():
                raise self._unsettled(self.readings.labels[column], growing=True)

    def _unsettled(self, label: str, *, growing: bool) -> AccuracyError:
        problem = (
            "it keeps growing, so the model is unstable or the run is far too short."
            if growing
            else "it changes so slowly that the run has too few independent batches. The run "
            "is too short, or the model is not stable."
        )
        return AccuracyError(
            f"{self.instance.declared.place(label)}: {problem}\n"
            "Check the model's stability condition, and if it holds ask for more events."
        )

    def absorbed(self) -> dict[str, Estimate]:
        """The measures in the absorbing state, if every path ends there."""
        closed_class(self.chain)
        state = self.instance.spell(self.sink.state)
        if self.absorptions < _ENOUGH or self.last_absorption < 0.7 * self.events:
            raise AccuracyError(
                f"{self.absorptions} path(s) ended in the absorbing state {state}, and the next "
                "did not, so it is not clear that all do.\nAsk for more events."
            )
        self.notes.append(f"All {self.absorptions:,} finished paths were absorbed in {state}.")
        row = self.readings.checked(np.array([self.sink.number]))[0].tolist()
        values = row[len(self.instance.names) :]
        return {name: Estimate(x, x, x) for name, x in zip(self.measures, values, strict=True)}

    def averages(self) -> dict[str, Estimate]:
        labels, first = self.readings.labels, len(self.instance.names)
        times = np.array([batch.time for batch in self.batches])
        if not times[-BATCHES // 4 :].any():
            raise ModelError(
                f"time stands still at {self.instance.spell(self.walk.node.state)}: clocks of "
                "length zero fire without end.\nGive one of them a positive time."
            )
        totals = np.array([batch.totals for batch in self.batches])
        ratios = [Ratio(column, times) for column in totals.T]
        varied = np.sum([batch.least < batch.most for batch in self.batches], axis=0)
        constant = self._constant(varied)
        for column, ratio in enumerate(ratios):
            if ratio.correlation > TOO_CORRELATED and (column < first or varied[column] >= _ENOUGH):
                raise self._unsettled(labels[column], growing=ratio.trend > 0.9)
        self._check_clocks()
        for column in range(first):
            if varied[column] < _ENOUGH and not constant[column]:
                check_modes(self.chain, column, self.walk.node)
                self.notes.append(
                    f"The {labels[column]} changed rarely or never. If it can stay long at "
                    "another value, all the intervals may be wrong."
                )
        usual = self.readings.along(np.array([min(self.visited)]))[0].tolist()
        result = {}
        for column, (name, expr) in enumerate(self.measures.items(), first):
            if constant[column]:
                result[name] = Estimate(usual[column], usual[column], usual[column])
            else:
                result[name] = self._estimate(name, expr, ratios[column], varied[column] < _ENOUGH)
        return result

    def _estimate(self, name: str, expr: Expr, ratio: Ratio, rare: bool) -> Estimate:
        estimate = ratio.estimate(self.confidence)
        if rare or ratio.lopsided:
            reason = "varied too rarely" if rare else "was ruled by one excursion"
            self.notes.append(f'The measure "{name}" {reason}, so it has no interval.')
            estimate = Estimate(ratio.value, -math.inf, math.inf)
        if tree.is_condition(expr):
            return Estimate(min(ratio.value, 1.0), max(estimate.low, 0.0), min(estimate.high, 1.0))
        return estimate

    def _constant(self, varied: np.ndarray) -> np.ndarray:
        """Which readings are known to have one value in the long run."""
        chain, instance = self.chain, self.instance
        assigned = {variable for rule in instance.rules for variable, _ in rule.do}
        fixed = [name not in assigned for name in instance.names]
        fixed += [assigned.isdisjoint(expr.names) for expr in self.measures.values()]
        if chain.start.number in self.visited and varied.all():
            return np.array(fixed)
        members = closed_class(chain)
        if members is None:
            return np.array(fixed)
        inside = np.array([node.number for node in members])
        if not self.visited.issubset(inside.tolist()):
            raise AccuracyError(
                f"the model never leaves the class of state {instance.spell(members[0].state)} "
                "once it is there, but the run spent its time elsewhere.\n"
                "Start the model in that class, or ask for more events."
            )
        values = self.readings.along(inside)
        return np.asarray((values == values[0]).all(axis=0))

    def _check_clocks(self) -> None:
        running = {rule for number in self.visited for rule in self.chain.expanded[number].clocks}
        for clock in self.instance.clocks:
            if clock.rule in running and not clock.law.names and not clock.law.has_moment(2):
                self.notes.append(
                    f'The time of rule "{clock.name}" has no finite variance. The intervals may '
                    "be too narrow, and a mean may be infinite."
                )

    def maximum(self) -> Maximum | None:
        if self.busy is None:
            return None
        if self.absorptions:
            raise ModelError(
                f"the state {self.instance.spell(self.sink.state)} is absorbing, so busy periods "
                "do not recur.\nAdd a rule that leads from it back to the start."
            )
        maxima = self.busy.maxima()
        if len(maxima) < BATCHES or self.busy.unfinished > self.events / 10:
            raise AccuracyError(
                f"only {len(maxima)} busy periods ended after the warm-up, and the path was not "
                f'idle in its last {self.busy.unfinished:,} events.\nCheck "idle", or ask for more '
                f"events: at least {BATCHES} periods are needed."
            )
        ratio = sample_ratio(maxima)
        if ratio.correlation > TOO_CORRELATED:
            raise self._unsettled("of", growing=ratio.trend > 0.9)
        return Maximum(maxima, self.confidence)
