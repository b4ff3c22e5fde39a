"""Proposals for the checker, improved until its intervals are as narrow as is wanted."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from markovspec.analyses.results.averages import weighted_states
from markovspec.analyses.results.quantities import Quantity
from markovspec.analyses.stationary import Stationary, solve_stationary
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.states.chain import FLOATS
from markovspec.language.expressions import Expr, tree
from markovspec.language.instance import Instance
from markovspec.proof.bounds import Checker, Ends, Generator, Reward
from markovspec.proof.certificate import Proposal, balls_of
from markovspec.proof.rules import Rules, State, Stop, timed
from markovspec.proof.values import NotProved, TooLow
from markovspec.proof.window import Cut, Window
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import components
from markovspec.support.limits import limits, require
from markovspec.support.precision import Precision
from markovspec.support.progress import report
from markovspec_backends import Array

from .poisson import Poisson
from .tail_function import tail_function

STATE_BYTES = 2500  # with its edges, in Python's objects
SPARE_BITS = 130  # for the size of h, and of the factor on V


def _log2(value: Fraction) -> float:
    return math.log2(value.numerator) - math.log2(value.denominator)


def _spread(values: Array) -> int:
    return int(values.max() - values.min())


class _Attempt:
    """One window, with its V and the solutions of Poisson's equation that have been asked for."""

    def __init__(self, window: Window, root: int | None, bits: int) -> None:
        self.window, self.bits, self.has_root = window, bits, root is not None
        ratio, weights = tail_function(window)
        self.poisson, self.generator = Poisson(window, root), Generator(window, bits)
        generator, v = self.generator, np.zeros(window.near.sum(), dtype=object)
        # QV is -1 where paths stop; otherwise it is constant, and as small as the flow to the tail.
        offset, last = generator.scale * (root is None), math.inf
        while len(v) and (window.classes or root is None):
            drift = (
                generator.apply(generator.with_tail(v, ratio, weights)).values[window.near] + offset
            )
            error = _spread(drift) if root is not None else np.abs(drift).max()
            if error <= (offset or drift.max()) // 2 or 2 * error >= last:
                break
            v, last = v + self.poisson.correction(drift, generator.unit), error
        self.proposal = Proposal(Checker(generator, v, ratio, weights), v, ratio, weights)
        self._best: dict[Reward, Array] = {}

    def keep(self, f: Reward) -> Proposal:
        """A proposal with the last h for f. An earlier h stays, since an interval rests on it."""
        if self.proposal.h.get(f, self._best[f]) is not self._best[f]:
            self.proposal = replace(self.proposal, h={})
        self.proposal.h[f] = self._best[f]
        return self.proposal

    def bounds(self, f: Reward, want: Fraction) -> tuple[Ends, bool]:
        """The interval; and whether it is h, and not the tail, that keeps it from being narrow."""
        near, checker, last = self.window.near, self.proposal.checker, None
        if (h := self._best.get(f)) is None:
            h = self.poisson.correction(self.generator.reward(f).values[near], self.generator.unit)
        while True:
            (low, high), balance = checker.bounds(f, h)
            self._best[f], width = h, high - low
            own = (
                Fraction(_spread(balance.values[near]) + 2 * balance.error, self.generator.scale)
                if self.has_root
                else width
            )
            if width <= want or own <= want / 4 or (last is not None and own > last / 2):
                return (low, high), own > want / 4
            h, last = h + self.poisson.correction(balance.values[near], self.generator.unit), own


class Prover:
    """`instance` is the model as declared, and `compiled` only guides the proposals."""

    def __init__(self, instance: Instance, compiled: BlockGenerator) -> None:
        self.instance, self.compiled = instance, compiled
        self.attempts: dict[Stop | None, _Attempt] = {}
        self._period = 1  # of the rules, and of all rewards so far
        self.proposals: list[Proposal] = []  # those that intervals rest on

    @functools.cached_property
    def floats(self) -> Stationary:
        compiled = self.compiled
        if len(compiled.open) > 1:
            raise NotProved("more than one variable is unbounded")
        if compiled.open and compiled.tail is None:
            raise NotProved(compiled.reason)
        if compiled.open and compiled.open[0] >= len(self.instance.names):
            raise NotProved("a clock keeps an unbounded count")
        return solve_stationary(compiled, Precision(tol=1e-4))

    def bound(self, stop: Stop | None, f: Reward, want: Fraction) -> Ends:
        """A proved interval that is at most `want` wide."""
        bits, tail, reason = SPARE_BITS - int(min(_log2(want), 0)), _log2(want), ""
        attempt, top = self.attempts.get(stop), 0 if stop else self._top(tail, f.expr)
        for tries in range(6):
            try:
                cut = attempt.window.cut if attempt else Cut()
                is_short = cut.near < 0.6 * top or (stop is None and cut.period != self._period)
                if attempt is None or attempt.bits < bits - 40 or is_short or reason:
                    with balls_of(2 * bits):
                        self.attempts[stop] = attempt = self._attempt(stop, top, bits)
                with balls_of(2 * attempt.bits):
                    (low, high), is_rounding = attempt.bounds(f, want)
            except TooLow as error:
                reason, top, bits = error.reason, 2 * top, bits + 64
                continue
            if high - low <= want:
                if (kept := attempt.keep(f)) not in self.proposals:
                    self.proposals.append(kept)
                return low, high
            reason, lacking = "the interval does not become narrow", _log2((high - low) / want)
            top = max(top, int(attempt.window.cut.near)) if attempt.window.classes else top
            if is_rounding:
                bits = attempt.bits + int(max(lacking, 4 * attempt.poisson.digits)) + 64
            else:
                tail -= lacking + 10
                top = max(self._top(tail, f.expr), int(top * (1.1 + tries / 2)))
        raise NotProved(reason)

    def _attempt(self, stop: Stop | None, top: int, bits: int) -> _Attempt:
        tail = None if stop else self.compiled.tail
        rules = Rules(self.instance, None if tail is None else tail.position, stop)
        cut = Cut()
        if tail is not None:
            with FLOATS.context():
                longest = int(np.abs(tail.sketch.jump).max(initial=0)) + 1
            cut = Cut(top, top + longest * tail.period, self._period)
            if 4 * (low := self._settled(tail.position, tree.ONE)) < top and not self.attempts:
                with contextlib.suppress(TooLow):  # what is out of scope shows in a small window
                    Window(rules, Cut(low, low + cut.far - top, self._period), self._admit(stop))
            require("memory", STATE_BYTES * top * len(tail.phases) / tail.period, "The proof")
        window = Window(rules, cut, self._admit(stop))
        return _Attempt(window, None if stop else self._root(window), bits)

    def _admit(self, stop: Stop | None) -> Callable[[State, int], None]:
        """A path that stops must stay below the last level at which a rule or its ending
        changes."""
        ends = [expr for expr in stop or () if expr is not None]
        tops = {
            place: 2 * max(self._settled(place, expr) for expr in ends) + 64
            for place in self.compiled.open
            if ends and place < len(self.instance.names)
        }

        def admit(state: State, count: int) -> None:
            if not count % 50_000:
                require("memory", STATE_BYTES * count, "The part of the proof found so far")
                report(f"Found {count:,} states")
            if tops and any(state[place] > top for place, top in tops.items()):
                raise NotProved("the paths can pass through infinitely many states")

        return admit

    def _settled(self, place: int, expr: Expr) -> int:
        """A value of an unbounded variable from which neither the rules nor `expr` change form."""
        compiled = self.compiled
        assert compiled.window is not None
        with FLOATS.context():
            marks = Quantity(expr).breakpoints(compiled.instance, place, compiled.window.states)
        last = compiled.tail.first_value(compiled.tail.horizon + 1) if compiled.tail else 0
        return int(max(marks.max(initial=0), compiled.caps[place], last)) + 1

    def _top(self, log2_want: float, expr: Expr) -> int:
        """A level above which the mass is negligible, if it goes on falling as in the floats."""
        floats, compiled = self.floats, self.compiled
        if (tail := compiled.tail) is None:
            return 0
        law = floats.distribution(tail.name)
        level = max(self._settled(tail.position, expr), int(law.quantile(1 - 1e-8)))
        if level > limits.levels:
            raise NotProved(
                f"the rules or the mass are not known to settle below {tail.name} = {level}"
            )
        step = tail.period * (6 + level // 10 // tail.period)
        near, far = (math.log2(max(law.sf(k), 1e-280)) for k in (level, level + step))
        with FLOATS.context():
            states = tail.states([64 * tail.reference])
            degree = Quantity(expr).degree(
                compiled.instance, tail.position, states, 60 * tail.period
            )
            period = Quantity(expr).period(compiled.instance, tail.position, states)
        self._period = math.lcm(self._period, tail.period, period or 1)
        # The width comes out at about that mass, times the reward there and the count of phases.
        excess = far + math.log2(40 * len(tail.phases) + 200) - log2_want
        excess += max(degree or 0, 1) * math.log2(3 * level + 10)
        slope = (near - far) / step if far > -900 else 1
        return level + step + max(int(excess / max(slope, 1e-7)), 0)

    def _root(self, window: Window) -> int:
        """A recurrent state that has the most likely values of the variables."""
        states, weights = weighted_states(self.floats)
        point = tuple(states[np.argmax(weights), : len(self.instance.names)].tolist())
        rows = [k for k, state in enumerate(window.states) if state[:-1] == point and timed(state)]
        labels = components(len(window.states), window.source, window.target)[1]
        return max(rows, key=lambda row: np.count_nonzero(labels == labels[row]))

    def is_passing(self, f: Reward) -> bool:
        """Is the reward 0 in all recurrent states of the last window?"""
        if (attempt := self.attempts.get(None)) is None:
            return False
        window = attempt.window
        graph = Graph(len(window.states), window.source, window.target, np.ones(len(window.source)))
        with balls_of(2 * attempt.bits):
            values = attempt.generator.reward(f).values
        return not values[graph.reached(np.array([attempt.poisson.root]))].any()
