"""A brute-force oracle that shares no code with markovspec.

A chain is a plain function from a state to its moves. All states are listed, and the dense
generator is solved in floats, `mpmath.mpf` or `Fraction`, whichever `number` makes. General clocks
(floats only) go through matrix exponentials. `from_rules` has Python itself evaluate rule texts.
"""

import functools
import math
import re
from fractions import Fraction
from typing import Any, NamedTuple

import mpmath
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

FUNCTIONS = {
    "geometric": lambda k, p: p * (1 - p) ** (k - 1) if k >= 1 else 0,
    "poisson": lambda k, m: math.exp(-m) * m**k / math.factorial(k) if k >= 0 else 0,
    "binomial": lambda k, n, p: math.comb(int(n), k) * p**k * (1 - p) ** max(n - k, 0),
    "choose": math.comb,
    "Fraction": Fraction,
} | {name: getattr(math, name) for name in ("sqrt", "exp", "log", "floor", "ceil", "factorial")}


class Move(NamedTuple):
    rate: Any  # for the rule of a clock: the weight of this outcome
    target: tuple
    rule: str = ""
    restart: tuple = ()


class SeveralClasses(Exception):
    """The chain has more than one closed class."""


def mpf(value):
    """A rational as an `mpmath.mpf` of the current precision."""
    if isinstance(value, Fraction):
        return mpmath.mpf(value.numerator) / value.denominator
    return mpmath.mpf(value)


def error(found, true):
    """The relative error, as a float. It is absolute if the true value is 0."""
    with mpmath.workdps(150):
        found, true = mpf(found), mpf(true)
        return 0.0 if found == true else float(abs(found - true) / (abs(true) or 1))


def _reduce(rates, exits):
    """Censor the states from the last to the first, in place, with no subtraction."""
    pivots = exits.copy()
    for k in reversed(range(len(rates))):
        into, onward = np.flatnonzero(rates[:k, k]), np.flatnonzero(rates[k, :k])
        pivots[k] = exits[k] + rates[k, onward].sum()
        rates[into, k] /= pivots[k]
        rates[np.ix_(into, onward)] += np.outer(rates[into, k], rates[k, onward])
        exits[into] += rates[into, k] * exits[k]
    return pivots


def _solver(rates, exits):
    """The map from rewards per unit of time to their totals until the chain exits."""
    pivots = _reduce(rates, exits)

    def solve(rewards):
        x = rewards.copy()
        for k in reversed(range(len(x))):
            x[:k] += rates[:k, k] * x[k]
        for k in range(len(x)):
            x[k] = (x[k] + (rates[k, :k] * x[:k]).sum()) / pivots[k]
        return x

    return solve


def _pattern(rates):
    return scipy.sparse.csr_matrix(rates.astype(bool))


def _reached(rates, sources):
    graph = _pattern(rates)
    found = scipy.sparse.csgraph.dijkstra(graph, indices=sources, unweighted=True, min_only=True)
    return np.isfinite(found)


def _balance(rates, one):
    graph = _pattern(rates)
    labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]
    source, target = (labels[ends] for ends in graph.nonzero())
    closed = set(labels) - set(source[source != target])
    if len(closed) > 1:
        raise SeveralClasses
    kept = np.flatnonzero(labels == closed.pop())
    inner, result = rates[np.ix_(kept, kept)], rates[0] * 0
    weights = inner[0] * 0
    _reduce(inner, weights.copy())
    weights[0] = one
    for k in range(1, len(kept)):
        weights[k] = (weights[:k] * inner[:k, k]).sum()
    result[kept] = weights / weights.sum()
    return result


def discrete(chances):
    """The law {time: probability}, as the map from a matrix A to the mean of exp(A T)."""
    return lambda a: sum(p * scipy.linalg.expm(a * t) for t, p in chances.items())


def gamma(shape, rate):
    """The gamma law, for a shape that is a multiple of 1/2."""

    def transform(a):
        stage = np.linalg.inv(np.eye(len(a)) - a / rate)
        whole = np.linalg.matrix_power(stage, int(shape))
        return whole if shape == int(shape) else whole @ scipy.linalg.sqrtm(stage).real

    return transform


def uniform(low, high):
    return lambda a: scipy.linalg.expm(a * low) @ _integral(discrete({1: 1}), a * (high - low))[1]


def mixture(*parts):
    """A mixture of laws, given as (probability, law)."""
    return lambda a: sum(p * law(a) for p, law in parts)


def _integral(law, a):
    """The means of exp(A T) and of its integral from 0 to T."""
    both = law(np.block([[a, np.eye(len(a))], [0 * a, 0 * a]]))
    return both[: len(a), : len(a)], both[: len(a), len(a) :]


class Chain:
    """`moves(*state)` yields the fields of a `Move`. Jumps end at `top` if they would pass it.

    A question is a function of the variables, or a Python expression in their `names`.
    """

    def __init__(self, names, start, moves, top=None, number=float, clocks=None, scope=None):
        self.names, self.number, self.clocks = names.split(), number, clocks or {}
        self.scope = FUNCTIONS | (scope or {})
        tops = [(top or {}).get(name, math.inf) for name in self.names]
        found, waiting = {}, [tuple(start)]
        while waiting:
            if (state := waiting.pop()) not in found:
                listed = (Move(*move) for move in moves(*state))
                found[state] = [
                    move._replace(target=tuple(map(min, move.target, tops)))
                    for move in listed
                    if move.rate
                ]
                waiting += [move.target for move in found[state] if move.target not in found]
        self.states = sorted(found)
        self.index = {state: i for i, state in enumerate(self.states)}
        self.start = self.index[tuple(start)]
        self.edges = [
            (i, self.index[move.target], number(move.rate), move)
            for i, state in enumerate(self.states)
            for move in found[state]
        ]

    def values(self, question):
        if isinstance(question, str):
            question = eval(f"lambda {', '.join(self.names)}: {question}", self.scope)
        return np.array([self.number(question(*state) + 0) for state in self.states])

    def _matrix(self, edges):
        matrix = np.full((len(self.states),) * 2, self.number(0))
        for i, j, rate, _ in edges:
            matrix[i, j] += rate
        return matrix

    def _embedded(self, stop=None):
        """The rates between the states in which no clock has run yet, and for each such state the
        time spent in all states until the next one. Without clocks, the latter is None."""
        stop = np.zeros(len(self.states), bool) if stop is None else stop
        edges = [edge for edge in self.edges if not stop[edge[0]]]
        rates = self._matrix(edges)
        if not self.clocks:
            return rates, None
        times, self._fired = np.eye(len(rates)), {}
        for rule, law in self.clocks.items():
            fires = self._matrix(edge for edge in edges if edge[3].rule == rule)
            own = fires.any(axis=1)
            others = [e for e in edges if own[e[0]] and e[3].rule != rule]
            keeps = self._matrix(e for e in others if own[e[1]] and rule not in e[3].restart)
            drops = self._matrix(e for e in others if not own[e[1]] or rule in e[3].restart)
            during = (keeps - np.diag((keeps + drops).sum(axis=1)))[np.ix_(own, own)]
            if own.any():
                reach = np.isfinite(scipy.sparse.csgraph.shortest_path(_pattern(during)))
                ends, spent = (np.maximum(part, 1e-200) * reach for part in _integral(law, during))
                rates[own] = ends @ fires[own] + spent @ drops[own]
                times[np.ix_(own, own)], self._fired[rule] = spent, (own, ends)
        return rates, times

    @functools.cached_property
    def _stationary(self):
        """The time shares, and for each clock the rate at which it fires in each state."""
        rates, times = self._embedded()
        entries = _balance(rates, self.number(1))
        if times is None:
            return entries, {}
        entries /= (entries @ times).sum()
        fired = {rule: np.zeros(len(rates)) for rule in self.clocks}
        for rule, (own, ends) in self._fired.items():
            fired[rule][own] = entries[own] @ ends
        return entries @ times, fired

    def mean(self, question):
        return self._stationary[0] @ self.values(question)

    def flows(self, rule=None):
        """(source, target, long-run rate) of the edges of one rule, or of all."""
        shares, fired = self._stationary
        return [
            (i, j, fired.get(move.rule, shares)[i] * rate)
            for i, j, rate, move in self.edges
            if rule in (None, move.rule)
        ]

    def throughput(self, rule):
        return sum(flow for _, _, flow in self.flows(rule))

    def before(self, rule, question):
        values = self.values(question)
        return sum(flow * values[i] for i, _, flow in self.flows(rule)) / self.throughput(rule)

    def after(self, rule, question):
        values = self.values(question)
        return sum(flow * values[j] for _, j, flow in self.flows(rule)) / self.throughput(rule)

    def _moments(self, done, failed, order):
        """From each state: the means of T**k over the paths that reach `done`, for k <= order."""
        rates, times = self._embedded(done | failed)
        moment = np.array([self.number(int(flag)) for flag in done])
        if not done.any():
            return [moment] * (order + 1)
        live = _reached(rates.T, np.flatnonzero(done)) & ~done
        exits = rates[live][:, ~live].sum(axis=1)
        solve = _solver(rates[np.ix_(live, live)], exits)
        moment[live] = solve(rates[live][:, done].sum(axis=1))
        found = [moment]
        for k in range(1, order + 1):
            assert times is None or (k == 1 and not failed.any()), "only the mean, with a clock"
            moment = moment * 0
            moment[live] = solve(k * found[-1][live] if times is None else times[live].sum(axis=1))
            found.append(moment)
        return found

    def _stops(self, to, avoid):
        done = self.values(to).astype(bool)
        return done, self.values(avoid).astype(bool) & ~done

    def passage(self, to, avoid="False", order=0):
        """The probability of reaching `to`, and the means of T**k over the paths that do."""
        return [moment[self.start] for moment in self._moments(*self._stops(to, avoid), order)]

    def maximum(self, of, k, idle=None):
        """P(max <= k) and P(max > k) in a busy period. The start is the default idle state."""
        if idle is None:
            resting = np.arange(len(self.states)) == self.start
            flows = [(i, j, rate) for i, j, rate, _ in self.edges]
        else:
            resting, flows = self.values(idle).astype(bool), self.flows()
        entries = np.full(len(self.states), self.number(0))
        for i, j, flow in flows:
            entries[j] += flow * int(resting[i] and not resting[j])
        high = (self.values(of) > k) & ~resting
        pairs = (resting, high), (high, resting)
        return [entries @ self._moments(*pair, 0)[0] / entries.sum() for pair in pairs]

    def _at(self, time, stop):
        assert not self.clocks
        edges = [(i, j, rate) for i, j, rate, _ in self.edges if i != j and not stop[i]]
        edges += [(i, i, -rate) for i, _, rate in edges]
        vector = np.array([self.number(int(i == self.start)) for i in range(len(stop))])
        if not edges:
            return vector
        if self.number is float:
            source, target, rate = zip(*edges, strict=True)
            matrix = scipy.sparse.csr_matrix((rate, (target, source)), shape=(len(stop),) * 2)
            return scipy.sparse.linalg.expm_multiply(matrix * float(time), vector)
        # Taylor's series cancels, so the caller works with digits to spare.
        term, count = vector, 0
        while abs(term).max() > mpmath.eps:
            count, following = count + 1, vector * 0
            for i, j, rate in edges:
                following[j] += term[i] * rate
            term = following * (mpf(time) / count)
            vector = vector + term
        return vector

    def transient(self, question, time):
        return self._at(time, np.zeros(len(self.states), bool)) @ self.values(question)

    def passage_cdf(self, to, time, avoid="False"):
        done, failed = self._stops(to, avoid)
        return self._at(time, done | failed)[done].sum()


def _code(text, exact=False):
    """With `exact`, each literal outside square brackets is a Fraction."""
    if exact:
        literal = r"\[[^]]*\]|(?<![\w.])(\d+\.?\d*(?:e-?\d+)?)"
        text = re.sub(literal, lambda m: f"Fraction('{m[1]}')" if m[1] else m[0], str(text))
    return compile(str(text).strip(), "rule", "eval")


def _copies(ranges, scope, longest):
    if not ranges:
        yield
        return
    (name, low, high), *rest = ranges
    for value in range(eval(low, scope), (eval(high, scope) if high else longest) + 1):
        scope[name] = value
        yield from _copies(rest, scope, longest)


def from_rules(
    variables, rules, parameters=None, start=None, *, top=None, number=float, laws=None, longest=60
):
    """The chain of a declaration. Unbounded families end at `longest`; `laws` gives each clock's
    law by the name of its rule."""
    scope, names, compiled = FUNCTIONS | (parameters or {}), list(variables), []
    for name, rule in rules.items():
        ranges = re.findall(r"(\w+) in (.+?)\.\.(.*?)(?:, (?=\w+ in )|$)", rule.get("each", ""))
        changes = {variable: variable for variable in names}
        for variable, sign, value in re.findall(r"(\w+) *([-+]?)= *([^;]+)", rule.get("do", "")):
            changes[variable] = f"{variable} {sign} ({value})" if sign else f"({value})"
        compiled.append(
            (
                name,
                [(index, _code(low), high and _code(high)) for index, low, high in ranges],
                _code(rule.get("when", "True")),
                _code(rule.get("rate", rule.get("weight", 1)), number is not float),
                _code(f"({', '.join(changes.values())},)"),
                tuple(rule.get("restart", ())),
            )
        )

    def moves(*state):
        scope.update(zip(names, state, strict=True))
        for name, ranges, when, rate, target, restart in compiled:
            for _ in _copies(ranges, scope, longest):
                if eval(when, scope) and (value := eval(rate, scope)):
                    yield value, eval(target, scope), name, restart

    lows = {name: int(ends.split("..")[0]) for name, ends in variables.items()} | (start or {})
    return Chain(" ".join(names), list(lows.values()), moves, top, number, laws, parameters)
