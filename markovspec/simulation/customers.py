"""Individual customers in a waiting place, followed along a simulated path.

The model only counts its customers, by an expression such as the size of an orbit. Here they are
kept in a line, in the order of their arrival. A jump that raises the count adds newcomers at the
end. One that lowers it takes the oldest, the newest or any, as the queue discipline says for its
rule; but if the clock that has fired is a customer's own, that customer goes first. A counted rule
that leaves the count as it is, such as a retrial that fails, *picks* one customer in the same way.

The waits of all who came after the warm-up are the sample from which `Waits` estimates.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markovspec.errors import AccuracyError, ModelError
from markovspec.language.discipline import Discipline
from markovspec.language.expressions import evaluate, is_integer
from markovspec.language.instance import Instance
from markovspec.support.display import Rows, Tabular

from .actions import State, remembered
from .chain import Chain
from .estimates import BATCHES, Estimate, Sample
from .families import Scope
from .own_clocks import CustomerClocks

# The share of the customers who count. Of the later ones only the quick would have finished.
FOLLOWED = 0.9
FEWEST_CUSTOMERS = 10 * BATCHES


@dataclass(slots=True)
class _Customer:
    came: float
    left: float = math.nan
    picks: int = 0
    ending: str = ""  # the rule that ended the wait


class Customers:
    """The line of one waiting place. Those who come while `is_recording` make up the sample."""

    def __init__(self, chain: Chain, discipline: Discipline) -> None:
        self._chain = chain
        self._discipline = discipline
        self._count = remembered(chain.instance.names, discipline.of.names, self._checked_count)
        self._line = [_Customer(came=0) for _ in range(self._count(chain.instance.start))]
        self._recorded: list[_Customer] = []
        self.is_recording = False
        self.clocks = CustomerClocks(chain, discipline, self._count)

    def _checked_count(self, scope: Scope) -> int:
        count = evaluate(self._discipline.of, scope)
        if not (count >= 0 and is_integer(count)):
            raise ModelError(
                f'of: "{self._discipline.of}" must count customers, but is {count} in state '
                f"{self._chain.instance.spell(tuple(scope.values()))}."
            )
        return int(count)

    def _choose(self, rule: str) -> int:
        """The place in line of the customer whom a rule takes or picks."""
        order = self._discipline.order(rule)
        if order == "fifo":
            return 0
        if order == "lifo":
            return len(self._line) - 1
        return self._chain.random.randrange(len(self._line))

    def observe(self, time: float, rule: str, after: State, owner: int | None) -> list[int]:
        """Follow a firing that leads to the state `after`. Returns the places in line of those who
        leave, each as it is when the earlier ones have gone.

        `owner` is the place of the customer whose own clock has fired, if there is one.
        """
        line = self._line
        change = self._count(after) - len(line)
        is_counted = rule in (self._discipline.counted or ())
        self.clocks.last_rule = rule
        newcomers = [_Customer(time) for _ in range(change)]
        line += newcomers
        if self.is_recording:
            self._record(newcomers, time, rule)
        if is_counted and line and not change:
            line[self._choose(rule) if owner is None else owner].picks += 1
        places: list[int] = []
        for _ in range(-change):
            places.append(self._choose(rule) if owner is None or places else owner)
            customer = line.pop(places[-1])
            customer.left = time
            customer.ending = rule
            customer.picks += is_counted
        return places

    def _record(self, newcomers: list[_Customer], time: float, rule: str) -> None:
        arrivals = self._discipline.arrivals
        if arrivals is None:
            self._recorded += newcomers
        elif rule in arrivals:  # if it brings nobody to the line, one customer has not waited
            self._recorded += newcomers or [_Customer(came=time, left=time, ending=rule)]

    def notes(self) -> list[str]:
        """A caution if following the customers changes the path of the model."""
        ageing = self.clocks.ageing_rules
        others = (order for rule, order in self._discipline.orders.items() if rule not in ageing)
        if not ageing or (len(ageing) == 1 and all(order == "random" for order in others)):
            return []
        return [
            f'Each waiting customer keeps its own clock of rule "{ageing[0]}". Without wait=, a '
            "departure drops one chosen at random, so the measures may differ."
        ]

    def waits(self, confidence: float) -> Waits:
        """The estimates. Raises `AccuracyError` if the run has been too short for them."""
        followed = self._recorded[: int(FOLLOWED * len(self._recorded))]
        if len(followed) < FEWEST_CUSTOMERS or not all(customer.ending for customer in followed):
            raise AccuracyError(
                f"{len(self._recorded)} customers came after the warm-up. They are too few, or "
                "some early ones still wait.\nAsk for more events."
            )
        return Waits(followed, self._chain.instance, confidence)


class Waits(Sample, Tabular):
    """The waits of simulated customers, with the methods `mean`, `cdf`, `sf` and `probability`.

    Attributes
    ----------
    customers : int
        The size of the sample.
    count : Sample
        How often the counted rules picked each customer.
    """

    def __init__(self, customers: list[_Customer], instance: Instance, confidence: float) -> None:
        super().__init__(np.array([each.left - each.came for each in customers]), confidence)
        self.customers = len(customers)
        self.count = Sample(np.array([each.picks for each in customers]), confidence)
        self._instance = instance
        self._endings = np.array([each.ending for each in customers])

    def probability(self, rule: str) -> Estimate:
        """The probability that this rule ends the wait."""
        self._instance.rules_named(rule)  # raises if there is no such rule
        return self._share(self._endings == rule)

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        rows = [["mean wait", *self.mean().cells()], ["P(wait > 0)", *self.sf(0).cells()]]
        if self.count._values.any():
            rows.append(["mean count", *self.count.mean().cells()])
        return ("", "estimate", "low", "high"), rows, f"{self.customers:,} customers."
