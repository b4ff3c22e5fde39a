"""Runs one long path of a model, judges whether it has settled, and estimates its time averages.

The path is cut into 200 batches with equal numbers of events, of which the first 40 are a warm-up.
The others give confidence intervals by batch means. Those are only as good as the assumption that
the path is in equilibrium, so it is refused where that is plainly false:

- a variable keeps growing, or neighbouring batches are strongly correlated;
- the model has two closed classes, or the path has not yet reached its only one;
- clocks of length zero fire for ever, so that no time passes.

A measure that varied in few batches, or mostly in one, gets no interval. If the model has an
absorbing state, the path is begun again each time, to see whether all paths end there.
"""

import math

import numpy as np

from markovspec.errors import AccuracyError, ModelError
from markovspec.language.discipline import Discipline
from markovspec.language.expressions import Expr, tree
from markovspec.language.instance import Instance

from .chain import Chain
from .classes import check_other_values, closed_class
from .customers import Customers, Waits
from .estimates import BATCHES, TOO_CORRELATED, Estimate, Maximum, Ratio, sample_ratio
from .statistics import Batch, BusyPeriods, Readings
from .walk import Path, Walk

_WARM_UP = BATCHES // 4  # batches that are run first and thrown away: a fifth of the events
_RISING_BATCHES = 16  # in a row, which a stationary path shows with a chance of about 1 / 16!
_CHUNK = 50_000  # events held in memory at a time
_ENOUGH = 20  # batches in which a measure must vary; also paths that must be absorbed
_STEADY_GROWTH = 0.9  # the correlation with time from which a reading is said to keep growing
_LATE = 0.7  # a path must have been absorbed after this share of the run
_LONGEST_UNFINISHED = 0.1  # the share of the run that the last busy period may take


class LongRun:
    """One run. It follows the customers of `discipline`, if that is given."""

    def __init__(
        self, instance: Instance, seed: int, confidence: float, discipline: Discipline | None
    ) -> None:
        self._instance = instance
        self._confidence = confidence
        self._chain = Chain(instance, seed)
        self._customers = None if discipline is None else Customers(self._chain, discipline)
        self._walk = Walk(self._chain, seed, self._customers)
        self._measures = instance.measures() or {name: tree.name(name) for name in instance.names}
        # The variables are read too, in the first columns: a measure can look steady while a queue
        # grows.
        watched = {f'variable "{name}"': tree.name(name) for name in instance.names}
        watched |= {f'measure "{name}"': expr for name, expr in self._measures.items()}
        self._readings = Readings(self._chain, watched)
        self._busy_periods: BusyPeriods | None = None
        self._batches: list[Batch] = []  # after the warm-up
        self._visited: set[int] = set()  # the numbers of the states in those
        self._events = 0
        self._absorptions = 0
        self._last_absorption = 0  # the event at which it came
        self._absorbing = self._chain.start  # the state, once there are absorptions
        self.notes: list[str] = []  # reasons for caution

    def watch_maxima(self, of: Expr, idle: Expr) -> None:
        """Keep the maximum of `of` between each two visits to the states where `idle` holds."""
        self._busy_periods = BusyPeriods(self._chain, of, idle)

    def advance(self, events: int) -> None:
        """Run the whole path."""
        count = _WARM_UP + BATCHES
        for number in range(count):
            batch = Batch(len(self._readings.labels))
            is_kept = number >= _WARM_UP
            if self._customers:
                self._customers.is_recording = is_kept
            end = events * (number + 1) // count
            while self._events < end:
                path = self._walk.advance(min(end - self._events, _CHUNK))
                self._count_absorptions(path)
                self._events += len(path.nodes)
                if is_kept:
                    self._visited.update(np.unique(path.nodes).tolist())
                if is_kept and not self._absorptions:
                    batch.add(self._readings, path.nodes, path.stays)
                if self._busy_periods:
                    self._busy_periods.add(path.nodes, keep=is_kept)
            if is_kept:
                self._batches.append(batch)
            if len(self._batches) == _RISING_BATCHES:
                self._stop_runaway()

    def _count_absorptions(self, path: Path) -> None:
        for position in np.flatnonzero(np.isinf(path.stays)).tolist():
            node = self._chain.expanded[path.nodes[position]]
            if not node.clocks:  # or else a clock's time has overflowed
                self._absorptions += 1
                self._last_absorption = self._events + position
                self._absorbing = node

    def _stop_runaway(self) -> None:
        """Spare the rest of the run if each batch so far lies above the one before."""
        for column in self._instance.unbounded:
            least = np.array([batch.least[column] for batch in self._batches])
            if np.isfinite(least).all() and (np.diff(least) > 0).all():
                raise self._unsettled(self._readings.labels[column], is_growing=True)

    def _unsettled(self, label: str, *, is_growing: bool) -> AccuracyError:
        if is_growing:
            problem = "it keeps growing, so the model is unstable or the run is far too short."
        else:
            problem = (
                "it changes so slowly that the run has too few independent batches. The run is "
                "too short, or the model is not stable."
            )
        return AccuracyError(
            f"{self._instance.declared.place(label)}: {problem}\n"
            "Check the model's stability condition, and if it holds ask for more events."
        )

    def _require_independent(self, label: str, ratio: Ratio) -> None:
        if ratio.correlation > TOO_CORRELATED:
            raise self._unsettled(label, is_growing=ratio.trend > _STEADY_GROWTH)

    def measures(self) -> dict[str, Estimate]:
        """The long-run average of each measure; of each variable, if the model has no measures."""
        return self._when_absorbed() if self._absorptions else self._time_averages()

    def _when_absorbed(self) -> dict[str, Estimate]:
        """The measures in the absorbing state, if every path ends there."""
        closed_class(self._chain)  # raises if there is another
        state = self._instance.spell(self._absorbing.state)
        if self._absorptions < _ENOUGH or self._last_absorption < _LATE * self._events:
            raise AccuracyError(
                f"{self._absorptions} path(s) ended in the absorbing state {state}, and the next "
                "did not, so it is not clear that all do.\nAsk for more events."
            )
        self.notes.append(f"All {self._absorptions:,} finished paths were absorbed in {state}.")
        row = self._readings.checked(np.array([self._absorbing.number]))[0].tolist()
        values = row[len(self._instance.names) :]
        return {name: _exactly(value) for name, value in zip(self._measures, values, strict=True)}

    def _time_averages(self) -> dict[str, Estimate]:
        labels = self._readings.labels
        variables = len(self._instance.names)
        times = np.array([batch.time for batch in self._batches])
        if not times[-BATCHES // 4 :].any():
            raise ModelError(
                f"time stands still at {self._instance.spell(self._walk.node.state)}: clocks of "
                "length zero fire without end.\nGive one of them a positive time."
            )
        totals = np.array([batch.totals for batch in self._batches])
        ratios = [Ratio(column, times) for column in totals.T]
        varied = np.sum([batch.least < batch.most for batch in self._batches], axis=0)
        is_rare = varied < _ENOUGH
        is_constant = self._constant_readings(all_varied=bool(varied.all()))
        for column, ratio in enumerate(ratios):
            if column < variables or not is_rare[column]:
                self._require_independent(labels[column], ratio)
        self._note_long_clocks()
        for column in range(variables):
            if is_rare[column] and not is_constant[column]:
                check_other_values(self._chain, column, self._walk.node)
                self.notes.append(
                    f"The {labels[column]} changed rarely or never. If it can stay long at "
                    "another value, all the intervals may be wrong."
                )
        in_any_state = self._readings.along(np.array([min(self._visited)]))[0].tolist()
        estimates = {}
        for column, name in enumerate(self._measures, variables):
            if is_constant[column]:
                estimates[name] = _exactly(in_any_state[column])
            else:
                estimates[name] = self._estimate(name, ratios[column], is_rare[column])
        return estimates

    def _estimate(self, name: str, ratio: Ratio, is_rare: bool) -> Estimate:
        estimate = ratio.estimate(self._confidence)
        if is_rare or ratio.lopsided:
            reason = "varied too rarely" if is_rare else "was ruled by one excursion"
            self.notes.append(f'The measure "{name}" {reason}, so it has no interval.')
            estimate = Estimate(ratio.value, -math.inf, math.inf)
        if tree.is_condition(self._measures[name]):
            return Estimate(min(ratio.value, 1.0), max(estimate.low, 0.0), min(estimate.high, 1.0))
        return estimate

    def _constant_readings(self, all_varied: bool) -> np.ndarray:
        """A mask of the readings that are known to have one value in the long run."""
        instance = self._instance
        start_recurs = self._chain.start.number in self._visited
        members = None if start_recurs and all_varied else closed_class(self._chain)
        if members is None:  # only those are constant that no rule can change
            assigned = {variable for rule in instance.rules for variable, _ in rule.do}
            of_variables = [name not in assigned for name in instance.names]
            of_measures = [assigned.isdisjoint(expr.names) for expr in self._measures.values()]
            return np.array(of_variables + of_measures)
        numbers = [node.number for node in members]
        if not self._visited.issubset(numbers):
            raise AccuracyError(
                f"the model never leaves the class of state {instance.spell(members[0].state)} "
                "once it is there, but the run spent its time elsewhere.\n"
                "Start the model in that class, or ask for more events."
            )
        values = self._readings.along(np.array(numbers))
        return np.asarray((values == values[0]).all(axis=0))

    def _note_long_clocks(self) -> None:
        running = {rule for number in self._visited for rule in self._chain.expanded[number].clocks}
        for clock in self._instance.clocks:
            if clock.rule in running and not clock.law.names and not clock.law.has_moment(2):
                self.notes.append(
                    f'The time of rule "{clock.name}" has no finite variance. The intervals may '
                    "be too narrow, and a mean may be infinite."
                )

    def _require_recurrence(self, what: str) -> None:
        if self._absorptions:
            raise ModelError(
                f"the state {self._instance.spell(self._absorbing.state)} is absorbing, so {what} "
                "do not recur.\nAdd a rule that leads from it back to the start."
            )

    def maximum(self) -> Maximum | None:
        """The sample of the maxima of busy periods, if they were watched."""
        if self._busy_periods is None:
            return None
        self._require_recurrence("busy periods")
        maxima = self._busy_periods.maxima()
        unfinished = self._busy_periods.unfinished
        if len(maxima) < BATCHES or unfinished > _LONGEST_UNFINISHED * self._events:
            raise AccuracyError(
                f"only {len(maxima)} busy periods ended after the warm-up, and the path was not "
                f'idle in its last {unfinished:,} events.\nCheck "idle", or ask for more '
                f"events: at least {BATCHES} periods are needed."
            )
        self._require_independent("of", sample_ratio(maxima))
        return Maximum(maxima, self._confidence)

    def waits(self) -> Waits | None:
        """The sample of the customers' waits, if they were followed."""
        if self._customers is None:
            return None
        self._require_recurrence("waits")
        self.notes += self._customers.notes()
        return self._customers.waits(self._confidence)


def _exactly(value: float) -> Estimate:
    return Estimate(value, value, value)
