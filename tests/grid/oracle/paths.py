"""Passages, transients and maxima: what the paths of a chain do from a given start.

At a fixed time, a chain in slots is stepped, and a Markov chain is uniformized. With a general
clock the Laplace transform in time is inverted, which is right to about 1e-10 in absolute terms.
"""

import functools
import math
import re

import numpy as np
import scipy.stats

from .chain import Chain, Visits
from .laws import OutOfReach
from .long_run import Averages, LongRun

COMPLEX_STEP = 1e-100  # f'(0) = Im f(ih) / h for a tiny h, with no cancellation
DAMPING = 25  # the inversion has an aliasing error of exp(-25), and magnifies rounding by exp(12.5)
FOURIER_TERMS = 200  # enough for a time that is a third of itself away from the nearest kink
MOST_INVERTED = 150  # states; each term needs a matrix exponential


def _reward(chain, visits, question):
    """The total of an expression over time, or the firings for "throughput(RULE)"."""
    if rule := re.fullmatch(r"throughput\((\w+)\)", question):
        return visits.flow @ (chain.rule == rule[1])
    return (visits.time * chain.timed) @ chain.values(question)


def _up_to(chain, stop, start, time):
    """The distribution at `time` of the paths that have not stopped, and their visits so far."""
    start = start * ~stop
    if chain.aged.any():
        return _by_inversion(chain, stop, start, time)
    live = ~stop[chain.source]
    forward = chain.matrix(live & ~stop[chain.target]).T.tocsr()
    follow = _by_slots if chain.slotted else _by_uniformization
    now, spent = follow(chain, forward, start, time)
    return now, Visits(spent, spent[chain.source] * chain.rate)


def _by_slots(chain, forward, start, time):
    """Paths may start in the middle of a slot. They are followed until slot `time` + 1 begins."""
    spent = np.zeros(chain.size)
    now = start
    for slot in range(int(time) + 1):
        if slot:
            spent += now
            now = forward @ now
        while (within := now * ~chain.timed).any():
            spent += within
            now = now * chain.timed + forward @ within
    return now, spent


def _by_uniformization(chain, forward, start, time):
    outflow = np.bincount(chain.source, chain.rate, chain.size)
    rate = outflow.max()
    counts = np.arange(int(rate * time + 12 * math.sqrt(rate * time) + 60))
    exactly = scipy.stats.poisson.pmf(counts, rate * time)
    more = scipy.stats.poisson.sf(counts, rate * time)
    stays = 1 - outflow / rate
    now = np.zeros(chain.size)
    spent = np.zeros(chain.size)
    vector = start
    for count in counts:
        now += exactly[count] * vector
        spent += more[count] / rate * vector
        vector = vector * stays + forward @ vector / rate
    return now, spent


def _by_inversion(chain, stop, start, time):
    """The Fourier series of Abate and Whitt, summed by Euler's method."""
    if (chain.aged & ~stop).sum() > MOST_INVERTED:
        raise OutOfReach("a distribution in time, for a large chain with a general clock")
    terms = np.arange(FOURIER_TERMS)
    weights = (-1.0) ** terms * scipy.stats.binom.sf(terms - 1, FOURIER_TERMS, 0.5)
    weights[0] /= 2
    weights *= math.exp(DAMPING / 2) / time
    now = spent = flow = 0
    for k in terms[abs(weights) > 1e-13]:
        discount = (DAMPING / 2 + 1j * math.pi * k) / time
        visits = chain.until(stop, start, discount)
        now += weights[k] * visits.time.real
        spent += weights[k] * (visits.time / discount).real
        flow += weights[k] * (visits.flow / discount).real
    return now, Visits(spent, flow)


class Transient(Averages):
    """The law at one time."""

    def __init__(self, chain, time, start=None):
        start = chain.start if start is None else start
        now, self._visits = _up_to(chain, np.zeros(chain.size, bool), start, time)
        self.chain = chain
        self.weights = now

    def accumulated(self, question):
        return _reward(self.chain, self._visits, question)


class Passage:
    """The time T until the states in the mask `done`, which is infinite if `failed` comes first.
    Moments and `cdf` are over all paths, and count 0 for those that fail."""

    def __init__(self, chain, done, failed=None, start=None):
        self.chain = chain
        self._done = done
        self._stop = done if failed is None else done | failed
        self._start = chain.start if start is None else start
        self._at_once = self._start @ done
        self._arrives = done[chain.target]
        self.visits = chain.until(self._stop, self._start)
        self.probability = self._at_once + self.visits.flow @ self._arrives

    @functools.cached_property
    def _tilted(self):
        return self.chain.until(self._stop, self._start, 1j * COMPLEX_STEP)

    def mean(self):
        return -(self._tilted.flow @ self._arrives).imag / COMPLEX_STEP

    def second_moment(self):
        """If no path fails. Discounting treats a slot as an exponential time, which adds E T."""
        square = -2 * (self._tilted.time @ self.chain.timed).imag / COMPLEX_STEP
        return square - self.mean() * self.chain.slotted

    def accumulated(self, question):
        """If no path fails."""
        return _reward(self.chain, self.visits, question)

    def cdf(self, time):
        _, visits = _up_to(self.chain, self._stop, self._start, time)
        return self._at_once + visits.flow @ self._arrives


class _BusyPeriod:
    """A chain whose states also say whether it has left the idle states yet."""

    def __init__(self, chain, idle):
        self.text = chain.text
        self.slotted = chain.slotted
        self._chain = chain
        self.busy = chain.timed & ~idle

    def status(self, state):
        return self._chain.statuses[state[0]]

    def moves(self, state):
        i, has_begun = state
        if has_begun and self._chain.timed[i] and not self.busy[i]:
            return []
        moves = self._chain.moves_from[i]
        targets = (self._chain.index[move.target] for move in moves)
        return [
            move._replace(target=(j, bool(has_begun or self.busy[j])))
            for move, j in zip(moves, targets, strict=True)
        ]


class Maximum:
    """The largest value of `of` in the first busy period from the chain's start, or in a typical
    one of the long run."""

    def __init__(self, chain, of, idle, in_long_run=False):
        process = _BusyPeriod(chain, chain.holds(idle))
        start = self._long_run_entries(chain, idle) if in_long_run else chain.start
        starts = {(i, bool(process.busy[i])): start[i] for i in np.flatnonzero(start)}
        self._chain = Chain(process, starts)
        has_begun = np.array([state[1] for state in self._chain.states])
        self._over = self._chain.holds(idle) & has_begun
        self._height = np.where(self._chain.holds(f"not ({idle})"), self._chain.values(of), -np.inf)

    @staticmethod
    def _long_run_entries(chain, idle):
        long_run = LongRun(chain)
        is_idle = chain.holds(idle)
        if chain.slotted:
            entries, _ = _up_to(chain, np.zeros(chain.size, bool), long_run.weights * is_idle, 1)
            entries *= ~is_idle
        else:
            leaves = is_idle[chain.source] & ~is_idle[chain.target]
            if (leaves & chain.keeps_age).any():
                raise OutOfReach("a busy period that begins while a general clock runs")
            entries = np.bincount(chain.target, long_run.flow * leaves, chain.size)
        return entries / entries.sum()

    def sf(self, k):
        return Passage(self._chain, self._height > k, self._over).probability

    def cdf(self, k):
        return Passage(self._chain, self._over, self._height > k).probability
