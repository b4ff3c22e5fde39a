"""Conservation laws that every stationary solution must obey, as checks for `verify`.

They are stated in the user's own rules and variables, and use the results as a user gets them. So
they hold the compiler's rewriting of a model, and its way back to the user's terms, to account.

- **Flows.** What the rules add to a variable, they take away. For any bounded function g of it, the
  sum over the rules of throughput * (the mean of g after a firing - the mean before) is 0.
- **Little's law for a clock** that is never dropped: the mean number of running clocks is the
  throughput of its rule times the mean of its law.
- **Little's law for a wait:** the mean number in the waiting place is the rate at which customers
  come, times their mean wait.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from markovspec.analyses.stationary import Stationary
from markovspec.errors import AccuracyError, LimitError
from markovspec.language.binding import Clock
from markovspec.language.declaration import Rule
from markovspec.language.discipline import Discipline
from markovspec.language.expressions import Expr, tree
from markovspec.language.instance import Instance

from .balance import Weights
from .members import Members, State, reader

MOST_STATES = 20_000  # that are read one by one
NEGLIGIBLE_SHARE = 1e-12  # of the time, that the states which are not read may hold
# An unbounded variable is capped just above this quantile. Its mean may be infinite or slow to
# converge, while that of the capped one is neither.
CAP_QUANTILE = 0.9


class Identity(NamedTuple):
    """One law, and how far its two sides differ, relative to the size of their terms."""

    text: str  # what it means if they do differ
    residual: float


def _difference(one: float, other: float) -> float:
    return abs(one - other) / max(abs(one), abs(other)) if one or other else 0.0


def _or_nothing() -> contextlib.AbstractContextManager[None]:
    """A law is left out if one of its terms cannot be computed."""
    return contextlib.suppress(AccuracyError, LimitError)


class Conservation:
    """The laws of one stationary `result`. `instance` holds the rules as the user declared them."""

    def __init__(self, instance: Instance, result: Stationary, weights: Weights) -> None:
        self._instance = instance
        self._result = result
        self._weights = weights
        self._members = [Members(instance.names, rule) for rule in instance.rules]
        self._law = self._law_of_user_states()

    def _law_of_user_states(self) -> dict[State, float] | None:
        """The probability of each state that is visited; None if too many matter."""
        weights = self._weights
        shares = weights.shares
        order = np.argsort(-shares)
        if not weights.complete or shares[order[MOST_STATES:]].sum() > NEGLIGIBLE_SHARE:
            return None
        order = order[:MOST_STATES]
        order = order[shares[order] > 0]
        states = weights.states[order, : len(self._instance.names)].tolist()
        law: dict[State, float] = defaultdict(float)
        for state, time in zip(
            states, (weights.time[order] / weights.time.sum()).tolist(), strict=True
        ):
            law[tuple(state)] += time
        return law

    def _of_state(self, expr: Expr) -> Callable[[State], float]:
        value = reader(expr)
        return lambda state: value(dict(zip(self._instance.names, state, strict=True)))

    def flows(self) -> Iterator[Identity]:
        """For each variable that some rule changes: it rises as fast as it falls."""
        for place, name in enumerate(self._instance.names):
            content = self._capped(place)
            before = after = 0.0
            with _or_nothing():
                for rule in self._instance.rules:
                    throughput = self._result.throughput(rule.name) if name in dict(rule.do) else 0
                    if throughput:
                        before += throughput * self._result.before(rule.name).mean(content)
                        after += throughput * self._result.after(rule.name).mean(content)
                if before or after:
                    text = f'The flows in and out of "{name}" differ.'
                    yield Identity(text, _difference(before, after))

    def _capped(self, place: int) -> Expr:
        """A bounded function of a variable that is never negative."""
        instance = self._instance
        value = tree.name(instance.names[place])
        if instance.high[place] is None:
            column = self._weights.states[:, place]
            order = np.argsort(column)
            mass = np.cumsum(self._weights.time[order])
            quantile = column[order][np.searchsorted(mass, CAP_QUANTILE * mass[-1])]
            value = Expr("min", value, tree.num(int(quantile) + 1))
        return tree.minus(value, tree.num(instance.low[place]))

    def little_for_clocks(self) -> Iterator[Identity]:
        """For each clock in continuous time that has one law, of finite mean, and is never
        dropped."""
        if self._law is None or self._instance.declared.slotted:
            return
        for clock in self._instance.clocks:
            if clock.law.names or not 0 < clock.law.mean() < math.inf:
                continue
            rule = self._instance.rules[clock.rule]
            count = self._clock_count(clock)
            if any(self._drops(clock, count, state) for state in self._law):
                continue
            is_paused = self._of_state(rule.pause or tree.FALSE)
            running = sum(
                chance * count(state) for state, chance in self._law.items() if not is_paused(state)
            )
            with _or_nothing():
                by_little = self._result.throughput(rule.name) * float(clock.law.mean())
                # The states that were read say nothing of a clock that hardly ever runs.
                if max(running, by_little) > 1e-3:
                    text = f'Little\'s law fails for the clock of rule "{rule.name}".'
                    yield Identity(text, _difference(running, by_little))

    def _clock_count(self, clock: Clock) -> Callable[[State], float]:
        """How many clocks a rule has in a state, running or paused."""
        members = self._members[clock.rule]
        copies = self._of_state(self._instance.rules[clock.rule].copies or tree.ONE)
        return lambda state: copies(state) if any(rate for _, rate in members.moves(state)) else 0

    def _drops(self, clock: Clock, count: Callable[[State], float], state: State) -> bool:
        """Can a jump out of `state` end one of the clocks of a rule before it fires?"""
        before = count(state)
        if not before:
            return False
        for number, members in enumerate(self._members):
            survivors = before - (number == clock.rule)
            if not survivors or not self._can_fire(self._instance.rules[number], state):
                continue
            for target, _ in members.moves(state):
                if target is not None and (
                    clock.name in members.rule.restart or count(target) < survivors
                ):
                    return True
        return False

    def _can_fire(self, rule: Rule, state: State) -> bool:
        """Is the rule free of a pause here, and has it a clock if it needs one?"""
        if rule.pause is None and rule.copies is None:
            return True
        is_paused = self._of_state(rule.pause or tree.FALSE)(state)
        return not is_paused and bool(self._of_state(rule.copies or tree.ONE)(state))

    def little_for_wait(self, waiting: Discipline, mean_wait: float) -> Iterator[Identity]:
        """The law for the customers of a waiting place, unless only some of them are followed."""
        with _or_nothing():
            arrival_rate = 0.0
            for number, rule in enumerate(self._instance.rules):
                is_listed = waiting.arrivals is not None and rule.name in waiting.arrivals
                # A listed rule that does not raise the count brings one customer, who waits 0.
                rate = self._customers_brought(number, waiting.of, least=int(is_listed))
                if rate is None or (rate and waiting.arrivals is not None and not is_listed):
                    return
                arrival_rate += rate
            residual = _difference(self._result.mean(waiting.of), arrival_rate * mean_wait)
            yield Identity("Little's law fails for the wait.", residual)

    def _customers_brought(self, number: int, of: Expr, least: int) -> float | None:
        """The long-run rate of max(the rise of `of`, least) over a rule's firings; None if
        unknown."""
        rule = self._instance.rules[number]
        if not least and of.names.isdisjoint(dict(rule.do)):
            return 0.0
        rise = tree.minus(of.substitute(dict(rule.do)), of)
        if rise.names.isdisjoint(rule.indices):
            throughput = self._result.throughput(rule.name)
            brought = Expr("max", rise, tree.num(least))
            return throughput and throughput * self._result.before(rule.name).mean(brought)
        if self._law is None or rule.after is not None or rule.slotted:
            return None
        count = self._of_state(of)
        listed = unlisted = 0.0
        for state, chance in self._law.items():
            for target, rate in self._members[number].moves(state):
                if target is None:
                    unlisted += chance * rate
                else:
                    listed += chance * rate * max(count(target) - count(state), least)
        # The states that were read say nothing of a place that is hardly ever joined.
        is_known = unlisted <= NEGLIGIBLE_SHARE * listed and self._result.probability(of) > 1e-3
        return listed if is_known else None
