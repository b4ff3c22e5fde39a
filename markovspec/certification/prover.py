"""Proposes functions to the checker of proofs, and improves them until its interval is narrow.

Let Q be the generator of the chain, and f a reward rate. The checker bounds the stationary mean of
f by the least and the greatest value of f + Qh, for any function h. So h should solve Poisson's
equation, f + Qh = constant. It is found by iterative refinement: the checker computes f + Qh in
integers, and a solver in floats turns that residual into a correction of h. The same goes for a
chain that is stopped at a target, with f + Qh = 0.

h is given only on the listed *near* states, those below a top level. A Lyapunov function V accounts
for all levels above. So an interval is too wide for one of two reasons, each with its remedy: the
integers have too few bits, or the top is too low.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from markovspec.language.expressions import tree
from markovspec.proof.binding import BoundModel, balls_of
from markovspec.proof.bounds import Checker, Ends
from markovspec.proof.certificate import Proposal
from markovspec.proof.generator import Generator, Reward
from markovspec.proof.rules import Rules, State, Stop, timed
from markovspec.proof.states import Cut, StateSpace
from markovspec.proof.values import NotProved, TooLow
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import components
from markovspec.support.limits import require
from markovspec.support.progress import report
from markovspec_backends import Array

from .hints import Hints
from .poisson import Poisson
from .tail_function import TailFunction, tail_function

STATE_BYTES = 2500  # of one state with its edges, in Python's objects
SPARE_BITS = 130  # beyond those of the width: for the size of h, and of the factor on V
REUSED_SHORTFALL = 40  # listed states are reused if they lack no more than this many of those bits
REUSED_SHARE = 0.6  # and if they have this share of the levels that a new estimate asks for
MORE_BITS = 64  # are added after each failure
MOST_TRIES = 6
REPORT_EVERY = 50_000  # states


def _log2(value: Fraction) -> float:
    """Also of a fraction beyond the range of floats."""
    return math.log2(value.numerator) - math.log2(value.denominator)


def _spread(values: Array) -> int:
    return int(values.max() - values.min())


class Refined(NamedTuple):
    """The interval from the best h on the listed states."""

    ends: Ends
    lacks_bits: bool  # is it the residual of h, and not the tail, that keeps the interval wide?


class _Attempt:
    """One set of listed states, with its V and the solutions h that have been asked for.

    `root` is a likely state, in which each h is 0. A stopped chain has none.
    """

    def __init__(self, space: StateSpace, root: int | None, bits: int, is_stiff: bool) -> None:
        self.space = space
        self.bits = bits
        self.is_stopped = root is None
        tail = tail_function(space)
        self.poisson = Poisson(space, root, is_stiff)
        self.generator = Generator(space, bits)
        v = self._lyapunov_function(tail)
        self.proposal = Proposal(Checker(self.generator, v, *tail), v, *tail)
        self._best_h: dict[Reward, Array] = {}

    def _lyapunov_function(self, tail: TailFunction) -> Array:
        """V in the near states. In a stopped chain QV is about -1. Otherwise it is about constant,
        and then as small as the flow into the tail."""
        generator = self.generator
        near = self.space.near
        v = np.zeros(near.sum(), dtype=object)
        if not len(v) or not (self.space.classes or self.is_stopped):
            return v
        last_error = math.inf
        while True:
            residual = generator.apply(generator.with_tail(v, *tail)).values[near]
            if self.is_stopped:
                residual = residual + generator.scale
                error = np.abs(residual).max()
                good_enough = generator.scale // 2
            else:
                error = _spread(residual)
                good_enough = residual.max() // 2
            if error <= good_enough or 2 * error >= last_error:
                return v
            v = v + self.poisson.correction(residual, generator.unit)
            last_error = error

    def refine(self, f: Reward, width: Fraction) -> Refined:
        """Correct h until the interval is at most `width` wide, or h is not what keeps it wider, or
        the corrections gain nothing more."""
        generator = self.generator
        near = self.space.near
        h = self._best_h.get(f)
        if h is None:
            h = self.poisson.correction(generator.reward(f).values[near], generator.unit)
        last_due_to_h = None
        while True:
            ends, residual = self.proposal.checker.bounds(f, h)
            self._best_h[f] = h
            due_to_h = ends.high - ends.low
            if not self.is_stopped:
                spread = _spread(residual.values[near]) + 2 * residual.error
                due_to_h = Fraction(spread, generator.scale)
            is_stuck = last_due_to_h is not None and due_to_h > last_due_to_h / 2
            if ends.high - ends.low <= width or due_to_h <= width / 4 or is_stuck:
                return Refined(ends, lacks_bits=due_to_h > width / 4)
            h = h + self.poisson.correction(residual.values[near], generator.unit)
            last_due_to_h = due_to_h

    def keep(self, f: Reward) -> Proposal:
        """A proposal with the best h for f. An earlier h stays in a proposal of its own, since an
        interval that was given rests on it."""
        best = self._best_h[f]
        if self.proposal.h.get(f, best) is not best:
            self.proposal = replace(self.proposal, h={})
        self.proposal.h[f] = best
        return self.proposal


class Prover:
    """Finds proofs about one model. `proposals` are those that its intervals rest on."""

    def __init__(self, model: BoundModel) -> None:
        self.model = model
        self.hints = Hints(model)
        self.proposals: list[Proposal] = []
        self._attempts: dict[Stop | None, _Attempt] = {}  # the latest for each way to stop

    def bound(self, stop: Stop | None, f: Reward, width: Fraction) -> Ends:
        """A proved interval, at most `width` wide, for the mean total of f until `stop`; or without
        one, for its stationary mean."""
        log2_tail = _log2(width)  # what the levels above the top may add
        bits = SPARE_BITS - int(min(log2_tail, 0))
        top = 0 if stop else self.hints.top(log2_tail, f.expr)
        failure = ""
        is_stiff = False  # have the corrections of h stopped gaining?
        for tries in range(MOST_TRIES):
            try:
                if failure or not self._can_reuse(stop, top, bits):
                    with balls_of(2 * bits):
                        self._attempts[stop] = self._new_attempt(stop, top, bits, is_stiff)
                attempt = self._attempts[stop]
                with balls_of(2 * attempt.bits):
                    ends, lacks_bits = attempt.refine(f, width)
            except TooLow as error:
                failure = error.reason
                top *= 2
                bits += MORE_BITS
                continue
            if ends.high - ends.low <= width:
                proposal = attempt.keep(f)
                if proposal not in self.proposals:
                    self.proposals.append(proposal)
                return ends
            failure = "the interval does not become narrow"
            missing_bits = _log2((ends.high - ends.low) / width)
            if attempt.space.classes:
                top = max(top, int(attempt.space.cut.near))
            if lacks_bits:  # a digit that the solver loses is less than 4 bits
                is_stiff = True
                bits = attempt.bits + int(max(missing_bits, 4 * attempt.poisson.digits)) + MORE_BITS
            else:
                log2_tail -= missing_bits + 10
                top = max(self.hints.top(log2_tail, f.expr), int(top * (1.1 + tries / 2)))
        raise NotProved(failure)

    def _can_reuse(self, stop: Stop | None, top: int, bits: int) -> bool:
        """Are the states that were listed for an earlier question worth a try?"""
        attempt = self._attempts.get(stop)
        if attempt is None or attempt.bits < bits - REUSED_SHORTFALL:
            return False
        cut = attempt.space.cut
        has_period = stop is not None or cut.period == self.hints.period
        return has_period and cut.near >= REUSED_SHARE * top

    def _new_attempt(self, stop: Stop | None, top: int, bits: int, is_stiff: bool) -> _Attempt:
        hints = self.hints
        level = None if stop else hints.level
        rules = Rules(self.model, level, stop)
        admit = self._gatekeeper(stop)
        cut = Cut()
        if level is not None:
            rim = hints.longest_jump()
            cut = Cut(top, top + rim, hints.period)
            lowest_top = hints.settled(level, tree.ONE)
            if 4 * lowest_top < top and not self._attempts:
                with contextlib.suppress(TooLow):  # what is out of scope shows with few levels
                    StateSpace(rules, Cut(lowest_top, lowest_top + rim, hints.period), admit)
            require("memory", STATE_BYTES * top * hints.states_per_level(), "The proof")
        space = StateSpace(rules, cut, admit)
        return _Attempt(space, None if stop else self._root(space), bits, is_stiff)

    def _gatekeeper(self, stop: Stop | None) -> Callable[[State, int], None]:
        """What looks at each new state. It minds the memory; and it ends the search in a stopped
        chain that goes far beyond the last level at which a rule or the stopping changes."""
        highest = {}
        if stop is not None:
            conditions = [condition for condition in stop if condition is not None]
            for place in self.hints.unbounded:
                settled = max(self.hints.settled(place, condition) for condition in conditions)
                highest[place] = 2 * settled + 64  # with room for long jumps

        def admit(state: State, count: int) -> None:
            if not count % REPORT_EVERY:
                require("memory", STATE_BYTES * count, "The part of the proof found so far")
                report(f"Found {count:,} states")
            if highest and any(state[place] > most for place, most in highest.items()):
                raise NotProved("the paths can pass through infinitely many states")

        return admit

    def _root(self, space: StateSpace) -> int:
        """A recurrent state that has the most likely values of the variables."""
        point = self.hints.likely_point()
        rows = [
            row for row, state in enumerate(space.states) if state[:-1] == point and timed(state)
        ]
        component = components(len(space.states), space.source, space.target)[1]
        return max(rows, key=lambda row: np.count_nonzero(component == component[row]))

    def is_zero_in_the_long_run(self, f: Reward) -> bool:
        """Is the reward 0 in all recurrent states that were last listed?"""
        attempt = self._attempts.get(None)
        if attempt is None:
            return False
        space = attempt.space
        graph = Graph(len(space.states), space.source, space.target, np.ones(len(space.source)))
        with balls_of(2 * attempt.bits):
            rewards = attempt.generator.reward(f).values
        return not rewards[graph.reached(np.array([attempt.poisson.root]))].any()
