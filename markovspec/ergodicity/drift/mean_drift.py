"""The mean rates at which the level rises and falls, in the limit of high levels.

The level is the value n of the one unbounded variable, and the phase is the rest of the state.
With the level frozen, let pi(n) be the stationary vector of a closed class of phases. Then

    up(n) = sum over the edges e that raise the level of  pi_source(e)(n) * rate_e(n) * jump_e,

and down(n) likewise. This module gives their leading terms as n grows, such as 2.4 or 0.5 * n.
An edge is a transition between phases, and a `pattern` lists those out of one high level.
The orders of growth are exact, and the coefficients are as accurate as the number system.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from gmpy2 import mpfr

from markovspec.compiler.levels.tail import RepeatingBlocks
from markovspec.errors import RangeError
from markovspec.large_levels import Scale, Term, Unknown
from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Backend

from .phase_process import Staging, phase_process
from .time_scales import (
    TIME,
    Order,
    RewardRoles,
    Terms,
    highest_orders,
    long_run_rates,
    orders_of,
    scale_of,
)

_MOVES = ("up", "bounded down", "long down")
_BOUNDED_MOVES = ("up", "bounded down")
_FOR_DRIFT = RewardRoles(main=_MOVES, watched=_BOUNDED_MOVES, anchor=_MOVES)
_FOR_RESETS = RewardRoles(main=_MOVES, watched=("up",), anchor=("resets",))
_FOR_TRANSIENT = RewardRoles(main=(), watched=("up",), anchor=())


@dataclass(frozen=True)
class MeanDrift:
    """Leading terms of mean rates in one closed class of phases, in levels per unit of time.

    None stands for a rate that is zero, or less than the larger of `up` and `down` over n**2.
    """

    up: Term | None
    down: Term | None
    long_falls: Term | None  # how often it falls by a jump that grows with the level
    resets: Term | None  # how often it falls to a fixed level
    # How often it makes a jump of infinite mean. In `up` and `down` those count as short ones.
    infinite_rises: Term | None
    infinite_falls: Term | None
    # How far the level can move before the phase has mixed, and how far it can rise before the
    # phase is one with resets. None if it cannot move at all.
    movement_before_mixing: Scale | None
    rise_before_resets: Scale | None
    root: int  # a node of the phase process: the phase has mixed once it has been there

    @property
    def pace(self) -> Scale | None:
        """The order of the larger of `up` and `down`; None if the level does not move."""
        return max((rate.scale for rate in (self.up, self.down) if rate), default=None)


def mean_drifts(pattern: RepeatingBlocks, staging: Staging) -> list[MeanDrift]:
    """The mean drift in each closed class of phases, in the number system of `pattern`.

    Raises `Unknown` if a rate has no known leading term, and `RangeError` if floats do not suffice.
    """
    edges = _LimitEdges(pattern, staging)
    classes = edges.graph.closed_classes()
    transient_rise = edges.rise_while_transient(classes)
    return [
        edges.mean_drift(classes == label, transient_rise) for label in range(classes.max() + 1)
    ]


def slowest_fall(pattern: RepeatingBlocks, staging: Staging, margin: float) -> Scale | None:
    """If the level falls on average in every single phase, the order of the slowest fall.

    The rate down must exceed that up by the share `margin`. Returns None otherwise.
    """
    edges = _LimitEdges(pattern, staging)
    moves = [edges.rewards[name] for name in _MOVES]
    node, size, order = map(np.concatenate, zip(*moves, strict=True))
    size[: len(moves[0].node)] *= -(1 + margin)
    count = edges.graph.size
    pace = highest_orders(node, order, count)
    leads = np.asarray(order == pace[node], dtype=bool)
    net_fall = pattern.backend.sum_by(node[leads], size[leads], count)
    return scale_of(pace.min()) if (net_fall > 0).all() else None


def _larger(*orders: Order | None) -> Scale | None:
    return max((scale_of(order) for order in orders if order is not None), default=None)


def _coefficients(terms: list[Term], backend: Backend) -> Array:
    """The coefficients of the terms, in the numbers of `backend`."""
    coefficients = [term.coefficient for term in terms]
    if not backend.bounded_range:
        return backend.array(coefficients)
    floats = np.array([float(mpfr(coefficient)) for coefficient in coefficients])
    if not np.isfinite(floats).all() or np.count_nonzero(floats) < np.count_nonzero(coefficients):
        raise RangeError
    return floats


class _LimitEdges:
    """The edges of the phase process with the leading terms of their rates, and what they earn."""

    def __init__(self, pattern: RepeatingBlocks, staging: Staging) -> None:
        self.backend = pattern.backend
        if pattern.varies.any():
            terms = pattern.function_terms
            if not all(term.coefficient > 0 for term in terms):
                raise Unknown("a rate does not stay positive")
            functions = _coefficients(terms, self.backend)
            orders = orders_of([term.scale for term in terms])
        else:
            functions = pattern.table(np.array([pattern.tail.reference]))[0]
            orders = np.zeros(len(functions), dtype=np.int64)
        rates = pattern.chain.graph.rate * functions[pattern.function]
        self.process = phase_process(pattern, rates, staging)
        self.graph = self.process.graph
        order = orders[self.process.inherited(pattern.function)]
        self.rates = Terms(self.graph.source, self.graph.rate, order)
        self.rewards = self._rewards(pattern)

    def _rewards(self, pattern: RepeatingBlocks) -> dict[str, Terms]:
        """By name, the rates at which the level moves, special jumps happen and time passes."""
        inherited = self.process.inherited
        size = inherited(pattern.mean_jumps())
        is_infinite = np.abs(size) == np.inf
        rewards = {}
        if is_infinite.any():
            rewards["infinite rises"] = self.rates.only(is_infinite & (size > 0))
            rewards["infinite falls"] = self.rates.only(is_infinite & (size < 0))
            size = np.where(is_infinite, inherited(self.backend.array(pattern.jump)), size)
        order = self.rates.order
        is_long = inherited(pattern.slope) != 0
        if is_long.any():
            terms, term_number = pattern.long_jump_terms()
            term_number = inherited(term_number)
            size = np.where(is_long, _coefficients(terms, self.backend)[term_number], size)
            order = order + orders_of([term.scale for term in terms])[term_number]
            rewards["long falls"] = self.rates.only(is_long & (size < 0))
            rewards["resets"] = self.rates.only(inherited(pattern.reset))
        movement = Terms(self.rates.node, self.rates.coefficient * np.abs(size), order)
        rewards["up"] = movement.only(size > 0)
        rewards["bounded down"] = movement.only((size < 0) & ~is_long)
        rewards["long down"] = movement.only((size < 0) & is_long)
        timed = np.flatnonzero(self.process.timed)
        rewards[TIME] = Terms(timed, self.backend.ones(len(timed)), np.zeros_like(timed))
        return rewards

    def mean_drift(self, members: Array, transient_rise: Order | None) -> MeanDrift:
        """The mean drift in the closed class that has these nodes."""
        number = np.cumsum(members) - 1

        def renumbered(terms: Terms) -> Terms:
            kept = terms.only(members[terms.node])
            return kept._replace(node=number[kept.node])

        exits = renumbered(self.rates)
        targets = number[self.graph.target[members[self.graph.source]]]
        rewards = {name: renumbered(terms) for name, terms in self.rewards.items()}
        size = int(members.sum())
        long_run = long_run_rates(exits, targets, size, rewards, self.backend, _FOR_DRIFT)
        rates = {
            name: Term(coefficient, scale_of(order))
            for name, (coefficient, order) in long_run.rates.items()
        }
        rise = None
        if "resets" in rates:
            rise = long_run_rates(
                exits, targets, size, rewards, self.backend, _FOR_RESETS
            ).before_mixing
        return MeanDrift(
            up=rates.get("up"),
            down=_total_fall(rates),
            long_falls=rates.get("long falls"),
            resets=rates.get("resets"),
            infinite_rises=rates.get("infinite rises"),
            infinite_falls=rates.get("infinite falls"),
            movement_before_mixing=_larger(long_run.before_mixing, transient_rise),
            rise_before_resets=_larger(rise, transient_rise),
            root=int(np.flatnonzero(members)[long_run.fixed_node]),
        )

    def rise_while_transient(self, classes: Array) -> Order | None:
        """How far the level can rise before the phase enters a closed class; None if not at all.

        Falls on the way only help. All closed classes are taken as one absorbing node.
        """
        is_transient = classes < 0
        rises = self.rewards["up"].only(is_transient[self.rewards["up"].node])
        if not len(rises.node):
            return None
        number = np.where(is_transient, np.cumsum(is_transient), 0)
        size = int(number.max()) + 1
        graph = Graph(size, number[self.graph.source], number[self.graph.target], self.graph.rate)
        exits = self.rates._replace(node=graph.source)
        rewards = {"up": rises._replace(node=number[rises.node])}
        return long_run_rates(
            exits, graph.target, size, rewards, self.backend, _FOR_TRANSIENT
        ).before_mixing


def _total_fall(rates: Mapping[str, Term]) -> Term | None:
    """The leading term of the sum of the two kinds of fall."""
    falls = [rates[name] for name in ("bounded down", "long down") if name in rates]
    if not falls:
        return None
    scale = max(fall.scale for fall in falls)
    return Term(sum(fall.coefficient for fall in falls if fall.scale == scale), scale)
