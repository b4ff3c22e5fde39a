"""The stationary law of a chain: averages over time, and over the firings of a rule."""

from collections import defaultdict
from fractions import Fraction

import numpy as np

from . import linear


class Averages:
    """A probability for each state of a chain."""

    def __init__(self, chain, weights):
        self.chain = chain
        self.weights = weights / weights.sum()

    def mean(self, question):
        return self.weights @ self.chain.values(question)

    def variance(self, question):
        return self.weights @ (self.chain.values(question) - self.mean(question)) ** 2

    def pmf(self, question, k):
        return self.weights @ (self.chain.values(question) == k)

    def cdf(self, question, k):
        return self.weights @ (self.chain.values(question) <= k)

    def sf(self, question, k):
        return self.weights @ (self.chain.values(question) > k)


class LongRun(Averages):
    """`flow` has the long-run rate of each move, and `runs` that of the runs from each state."""

    def __init__(self, chain):
        embedded = chain.embedded(np.zeros(chain.size, bool))
        runs = linear.balance(embedded.onward)
        self.runs = runs / ((runs @ embedded.spent) @ chain.timed)
        time, self.flow = chain.visits(embedded, self.runs)
        super().__init__(chain, time * chain.timed)

    def throughput(self, rule):
        return self.flow @ (self.chain.rule == rule)

    def before(self, rule):
        return self._at_firings(rule, self.chain.source)

    def after(self, rule):
        return self._at_firings(rule, self.chain.target)

    def _at_firings(self, rule, ends):
        flow = self.flow * (self.chain.rule == rule)
        return Averages(self.chain, np.bincount(ends, flow, self.chain.size))


def exact_mean(chain, question):
    """A stationary mean of a Markov chain whose process was read in Fractions. The states are
    eliminated from the last to the first."""
    states = sorted(
        linear.closed_class(chain.matrix(chain.rate > 0)), key=chain.statuses.__getitem__
    )
    onward = {i: defaultdict(int) for i in states}
    into = {i: set() for i in states}
    for i, j, move in zip(chain.source.tolist(), chain.target.tolist(), chain.moves, strict=True):
        if i in onward and i != j:
            onward[i][j] += Fraction(move.size)
            into[j].add(i)
    shares = {}  # for each state k: its weight, as multiples of those of the earlier states
    for k in reversed(states[1:]):
        rates = onward.pop(k)
        total = sum(rates.values())
        shares[k] = {i: onward[i].pop(k) / total for i in into[k] if i in onward}
        for i, share in shares[k].items():
            for j in rates.keys() - {i}:
                onward[i][j] += share * rates[j]
                into[j].add(i)
    weights = {states[0]: Fraction(1)}
    for k in states[1:]:
        weights[k] = sum(weights[i] * share for i, share in shares[k].items())
    timed = [(weights[i], chain.statuses[i].values) for i in states if chain.timed[i]]
    function = chain.text.function(question)
    total = sum(weight * function(*values) for weight, values in timed)
    return total / sum(weight for weight, _ in timed)
