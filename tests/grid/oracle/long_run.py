"""The stationary law of a chain: averages over time, and over the firings of a rule."""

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
    """A stationary mean as a Fraction, for a small chain whose process was read in Fractions."""
    dense = np.full((chain.size, chain.size), Fraction(0))
    for i, j, move in zip(chain.source, chain.target, chain.moves, strict=True):
        dense[i, j] += move.size
    home, *others = linear.closed_class(chain.matrix(chain.rate > 0))
    inner = dense[np.ix_(others, others)]
    times = [1, *linear.without_subtraction(inner, dense[others, home], dense[home, others])]
    weights = {i: time for i, time in zip([home, *others], times, strict=True) if chain.timed[i]}
    function = chain.text.function(question)
    total = sum(weight * function(*chain.statuses[i].values) for i, weight in weights.items())
    return total / sum(weights.values())
