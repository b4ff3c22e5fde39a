"""Real customers in a waiting place, followed along the simulated path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markovspec.errors import AccuracyError, ModelError
from markovspec.language.discipline import Discipline
from markovspec.language.expressions import evaluate, is_integer
from markovspec.language.instance import Instance
from markovspec.support.display import Rows, Tabular

from .chain import Action, Chain, State, remembered
from .estimates import BATCHES, Estimate, Sample

FOLLOWED = 0.9  # the share of the customers who count; the later ones may not have finished


@dataclass(slots=True)
class _Customer:
    came: float
    left: float = np.nan
    picks: int = 0
    ending: str = ""


class Customers:
    """Those who come while `is_open` holds are recorded."""

    def __init__(self, chain: Chain, discipline: Discipline) -> None:
        self.chain, self.discipline, self.is_open, of = chain, discipline, False, discipline.of
        self.count = remembered(chain.instance.names, of.names, lambda scope: evaluate(of, scope))
        self.waiting, self.seen = (
            [_Customer(0) for _ in range(self._number(chain.instance.start))],
            list[_Customer](),
        )

    def _number(self, state: State) -> int:
        if not ((count := self.count(state)) >= 0 and is_integer(count)):
            raise ModelError(
                f'of: "{self.discipline.of}" must count customers, but is {count} in state '
                f"{self.chain.instance.spell(state)}."
            )
        return int(count)

    def _choose(self, rule: str) -> int:
        order = self.discipline.order(rule)
        return (
            0
            if order == "fifo"
            else -1
            if order == "lifo"
            else self.chain.random.randrange(len(self.waiting))
        )

    def observe(self, time: float, action: Action, before: State, after: State) -> None:
        rule, waiting, discipline = action.rule.name, self.waiting, self.discipline
        change, counted = self._number(after) - len(waiting), rule in (discipline.counted or ())
        new = [_Customer(time) for _ in range(change)]
        waiting += new
        if self.is_open and (discipline.arrivals is None or rule in discipline.arrivals):
            self.seen += new or [_Customer(time, time, 0, rule)] * (discipline.arrivals is not None)
        for _ in range(-change):
            customer = waiting.pop(self._choose(rule))
            customer.left, customer.ending, customer.picks = time, rule, customer.picks + counted
        if counted and waiting and not change:
            waiting[self._choose(rule)].picks += 1

    def waits(self, confidence: float) -> Waits:
        kept = self.seen[: int(FOLLOWED * len(self.seen))]
        if len(kept) < 10 * BATCHES or not all(customer.ending for customer in kept):
            raise AccuracyError(
                f"{len(self.seen)} customers came after the warm-up. They are too few, or some "
                "early ones still wait.\nAsk for more events."
            )
        return Waits(kept, self.chain.instance, confidence)


class Waits(Sample, Tabular):
    """The waits of so many simulated `customers`. `count` is how often each was picked."""

    def __init__(self, customers: list[_Customer], instance: Instance, confidence: float) -> None:
        super().__init__(np.array([x.left - x.came for x in customers]), confidence)
        self.customers, self._instance = len(customers), instance
        self.count = Sample(np.array([x.picks for x in customers]), confidence)
        self._endings = np.array([x.ending for x in customers])

    def probability(self, rule: str) -> Estimate:
        """That this rule ends the wait."""
        self._instance.rules_named(rule)
        return self._share(self._endings == rule)

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        rows = [["mean wait", *self.mean().cells()], ["P(wait > 0)", *self.sf(0).cells()]]
        rows += [["mean count", *self.count.mean().cells()]] * bool(self.count._values.any())
        return ("", "estimate", "low", "high"), rows, f"{self.customers:,} customers."
