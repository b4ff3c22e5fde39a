"""The wait of a typical customer, as a passage time in the chain of one tagged customer.

That chain has the model's state, the customer's place in the order of arrival, and the number of
times that a counted rule has picked them. Customers start where the stationary flow of arrivals
leads. One who comes while a general clock runs finds it with an age. So the chain also has copies
of the states of that run, in which arrivals are tagged with a tiny probability.
"""

import functools
import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .chain import Chain
from .paths import Passage
from .process import Status

TAGGED_SHARE = 2.0**-70  # so small that tagging does not disturb the other moves, in floats
MOST_PICKS = 4  # the count stops here


class _Waiting(NamedTuple):
    state: int  # in the model's chain
    place: int | None  # the number who came earlier; None if every order is random
    picks: int = 0


class _NotYet(NamedTuple):
    state: int


class _Left(NamedTuple):
    rule: str  # empty if a run has ended and nobody was tagged
    picks: int


def takes(order):
    """For `order` as in `waiting_time`: the function that gives the (probability, places) of those
    whom a rule takes, if it takes some of those who wait."""

    def places(rule, waiting, leaving):
        word = order if isinstance(order, str) else order.get(rule, "random")
        if word == "random":
            every = itertools.combinations(range(waiting), leaving)
            return [(1 / math.comb(waiting, leaving), chosen) for chosen in every]
        first = 0 if word == "fifo" else waiting - leaving
        return [(1, tuple(range(first, first + leaving)))]

    return places


class _Tagged:
    def __init__(self, chain, of, order, arrivals, count):
        self.text = chain.text
        self.slotted = chain.slotted
        self._chain = chain
        self.waiting = chain.values(of).astype(int).tolist()
        self._order = order
        self._arrivals = arrivals
        self._count = count
        self._has_places = order != "random" or any(move.leaving for move in chain.moves)

    def status(self, state):
        if isinstance(state, _Left):
            return Status((), timed=False)
        status = self._chain.statuses[state.state]
        return status if isinstance(state, _Waiting) else status._replace(timed=False)

    def customers(self, source, move):
        """The first state of each customer whom a move of the model brings."""
        target = self._chain.index[move.target]
        places = range(self.waiting[source], self.waiting[target])
        if self._arrivals is not None and move.rule not in self._arrivals:
            return []
        if self._arrivals is not None and not places:
            return [_Left(move.rule, 0)]
        return [_Waiting(target, place if self._has_places else None) for place in places]

    def moves(self, state):
        if isinstance(state, _Left):
            return []
        follow = self._while_waiting if isinstance(state, _Waiting) else self._before_arrival
        return [new for move in self._chain.moves_from[state.state] for new in follow(state, move)]

    def _before_arrival(self, state, move):
        if not move.keeps_age:
            yield move._replace(target=_Left("", 0))
            return
        yield move._replace(target=_NotYet(self._chain.index[move.target]))
        for customer in self.customers(state.state, move):
            keeps_age = isinstance(customer, _Waiting)
            yield move._replace(size=move.size * TAGGED_SHARE, target=customer, keeps_age=keeps_age)

    def _while_waiting(self, state, move):
        target = self._chain.index[move.target]
        waiting = self.waiting[state.state]
        leaving = waiting - self.waiting[target]
        is_counted = move.rule in self._count
        if leaving < 0 or not (leaving or is_counted):
            yield move._replace(target=state._replace(state=target))
            return
        picks = min(state.picks + is_counted, MOST_PICKS)
        for chance, ahead in self._fates(move, waiting, leaving or 1, state.place):
            if ahead is None and leaving:
                new = _Left(move.rule, picks)
            elif ahead is None:
                new = _Waiting(target, state.place, picks)
            else:
                place = state.place - ahead if leaving and ahead else state.place
                new = _Waiting(target, place, state.picks)
            keeps_age = move.keeps_age and isinstance(new, _Waiting)
            if chance:
                yield move._replace(size=move.size * chance, target=new, keeps_age=keeps_age)

    def _fates(self, move, waiting, chosen, place):
        """(probability, how many of the chosen came earlier), with None if this one is chosen."""
        order = self._order
        word = order if isinstance(order, str) else order.get(move.rule, "random")
        if move.leaving or word != "random":
            places = move.leaving or takes(word)(move.rule, waiting, chosen)[0][1]
            return [(1, None if place in places else sum(k < place for k in places))]
        earlier = place or 0
        later = waiting - 1 - earlier
        ways = math.comb(waiting, chosen)
        return [(chosen / waiting, None)] + [
            (math.comb(earlier, k) * math.comb(later, chosen - k) / ways, k)
            for k in range(min(earlier, chosen) + 1)
        ]


class Wait:
    """The options are those of `waiting_time`."""

    def __init__(self, long_run, of, order="random", arrivals=None, count=()):
        model = long_run.chain
        process = _Tagged(model, of, order, arrivals, count)
        starts = defaultdict(float)
        self._tagged = 0  # the rate of tagged customers
        for k in np.flatnonzero(long_run.flow):
            for customer in process.customers(model.source[k], model.moves[k]):
                self._tagged += TAGGED_SHARE * long_run.flow[k]
                if not model.keeps_age[k]:
                    starts[customer] += TAGGED_SHARE * long_run.flow[k]
        for i in np.flatnonzero(model.aged * long_run.runs):
            starts[_NotYet(i)] = long_run.runs[i]
        self._chain = Chain(process, starts)

    @functools.cache  # noqa: B019 (the objects are few)
    def _passage(self, rule=None, picks=None):
        """To the end of the wait, by this rule and after so many picks if they are given."""
        ends = [state if isinstance(state, _Left) else None for state in self._chain.states]
        done = [
            bool(end and end.rule) and rule in (None, end.rule) and picks in (None, end.picks)
            for end in ends
        ]
        return Passage(self._chain, np.array(done), np.array([bool(end) for end in ends]))

    def probability(self, rule=None, picks=None):
        return self._passage(rule, picks).probability / self._tagged

    def mean(self, given=None):
        passage = self._passage(given)
        return passage.mean() / passage.probability

    def second_moment(self):
        return self._passage().second_moment() / self._tagged

    def cdf(self, time):
        return self._passage().cdf(time) / self._tagged
