"""All states of a process, listed, and the time that it spends in each until it stops.

With a general clock the process is Markov only at the moments when no clock has an age. A *run*
lasts from one such moment until the clock fires or is dropped. If A is the subgenerator of the
moves that keep its age, with the paused states censored, then the clock fires in the states
E exp(A T), after the times E ∫₀ᵀ exp(A t) dt in them. The chain of the beginnings of runs is the
embedded chain. A state without a general clock keeps its rates in it, and counts a time of 1.
"""

import contextlib
import gc
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from . import linear
from .laws import OutOfReach

MOST_STATES = 150_000  # more would take minutes to list


class Embedded(NamedTuple):
    """Sparse matrices with a row for each state in which a run may begin."""

    onward: scipy.sparse.csr_matrix  # where the next run begins
    spent: scipy.sparse.csr_matrix  # the mean time in each state
    fired: scipy.sparse.csr_matrix  # the probability that the clock fires in each state


class Visits(NamedTuple):
    time: np.ndarray  # for each state; in slots, the number of visits
    flow: np.ndarray  # for each move, how often it is made


@contextlib.contextmanager
def _without_garbage_collection():
    """Among millions of new tuples, the collector would take half of the time."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


class Chain:
    """The states that `process.moves` leads to from the keys of `starts`, and the moves as arrays.

    `process` also has `status(state)`, `slotted`, and `text` for reading questions.
    """

    def __init__(self, process, starts):
        self.text = process.text
        self.slotted = process.slotted
        self.states = list(starts)
        self.index = {state: i for i, state in enumerate(self.states)}
        self.moves_from = []
        with _without_garbage_collection():
            sources, targets = self._list_states(process)
        self.size = len(self.states)
        self.statuses = [process.status(state) for state in self.states]
        self.timed = np.array([status.timed for status in self.statuses])
        self.aged = np.array([status.law is not None for status in self.statuses])
        self.moves = [move for moves in self.moves_from for move in moves]
        self.source = np.array(sources, int)
        self.target = np.array(targets, int)
        self.rate = np.array([move.size for move in self.moves], float)
        self.rule = np.array([move.rule for move in self.moves], object)
        self.at_firing = np.array([move.at_firing for move in self.moves], bool)
        self.keeps_age = np.array([m.keeps_age for m in self.moves], bool) & self.aged[self.source]
        self.start = self.vector(starts)

    def _list_states(self, process):
        """Fill `states`, `index` and `moves_from`. Returns the two ends of all moves."""
        sources = []
        targets = []
        for i, state in enumerate(self.states):  # the list grows as it is read
            self.moves_from.append(process.moves(state))
            for move in self.moves_from[i]:
                j = self.index.setdefault(move.target, len(self.states))
                if j == len(self.states):
                    self.states.append(move.target)
                sources.append(i)
                targets.append(j)
            if i > MOST_STATES:
                raise OutOfReach("too many states")
        return sources, targets

    def vector(self, by_state):
        vector = np.zeros(self.size)
        for state, value in by_state.items():
            vector[self.index[state]] += value
        return vector

    def values(self, question):
        """An expression or the name of a measure, in each state. It is 0 in the added states."""
        function = self.text.function(self.text.measures.get(question, question))
        return np.array([(s.values and function(*s.values)) or 0 for s in self.statuses], float)

    def holds(self, condition):
        """Where a condition holds and is looked at: in slots, that is between two slots."""
        return (self.values(condition) != 0) & self.timed

    def matrix(self, chosen):
        """The rates of the chosen moves."""
        ends = self.source[chosen], self.target[chosen]
        return scipy.sparse.csr_matrix((self.rate[chosen], ends), shape=(self.size, self.size))

    def embedded(self, stop, discount=0):
        """The embedded chain, if paths end in the states `stop` and are discounted at this rate."""
        live = ~stop[self.source]
        keeps = live & self.keeps_age & ~stop[self.target]
        fires = live & self.at_firing
        drops = live & ~keeps & ~fires
        spent = scipy.sparse.diags((~self.aged & ~stop).astype(float), format="csr")
        fired = 0 * spent
        runs = defaultdict(list)
        for i in np.flatnonzero(self.aged & ~stop):
            runs[self.statuses[i].law].append(i)
        if runs:
            outflow = self.matrix(keeps | drops) @ np.ones(self.size) + discount * self.timed
            during = self.matrix(keeps) - scipy.sparse.diags(outflow)
            for law, states in runs.items():
                times, firings = self._run(law, np.array(states), during, abs(discount) > 1e-9)
                spent = spent + times
                fired = fired + firings
        return Embedded(spent @ self.matrix(drops) + fired @ self.matrix(fires), spent, fired)

    def _run(self, law, states, during, is_discounted):
        """The rows of `spent` and `fired` for the states in which a clock has this law."""
        is_paused = np.array([self.statuses[i].paused for i in states])
        identity = scipy.sparse.identity(self.size, format="csr")
        running = identity[states[~is_paused]]
        paused = identity[states[is_paused]]
        entering = running.T  # from each state, where the clock first runs
        with_pauses = running  # for a unit of running time, the time in each state
        first_pause = 0 * identity
        if is_paused.any():
            first_pause = paused.T @ _inverse(-(paused @ during @ paused.T)) @ paused
            entering = entering + first_pause @ during @ running.T
            with_pauses = with_pauses + running @ during @ first_pause
        if is_paused.all():
            return first_pause, 0 * identity
        censored = running @ during @ entering
        at_end, until_end = (law.by_exponentials if is_discounted else law.by_series)(censored)
        return first_pause + entering @ until_end @ with_pauses, entering @ at_end @ running

    def visits(self, embedded, runs):
        """The times and flows, if so many `runs` begin in each state."""
        time = runs @ embedded.spent
        firings = runs @ embedded.fired
        weight = np.where(self.at_firing, firings[self.source], time[self.source])
        return Visits(time, weight * self.rate)

    def until(self, stop, start, discount=0):
        """The mean times and flows from `start` until a state in `stop`, discounted at this rate.
        A path also ends where it can no longer reach one, unless it is discounted."""
        if abs(discount) < 1e-9:
            stop = stop | ~linear.reached(self.matrix(~stop[self.source]).T, stop)
        embedded = self.embedded(stop, discount)
        live = ~stop
        exits = embedded.onward @ stop.astype(float) + discount * (embedded.spent @ self.timed)
        runs = np.zeros(self.size, exits.dtype)
        if live.any():
            rates = embedded.onward[live][:, live]
            runs[live] = linear.time_in_states(rates, exits[live], start[live])
        return self.visits(embedded, runs)


def _inverse(matrix):
    """Of a sparse M-matrix, without row swaps, which would cost small entries their digits."""
    factors = scipy.sparse.linalg.splu(matrix.tocsc(), "NATURAL", diag_pivot_thresh=0)
    return scipy.sparse.csr_matrix(factors.solve(np.eye(matrix.shape[0], dtype=matrix.dtype)))
