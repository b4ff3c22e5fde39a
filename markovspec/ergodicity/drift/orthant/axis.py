"""The drift along an axis of a model with two unbounded variables, where no formula gives it.

One variable is held large. The other variable and the phases then form a chain of their own, the
induced chain of Malyshev and Menshikov. It is truncated ever higher, until its edge has no weight,
and its stationary distribution averages the jumps of the variable that is held.

On the axis, every rate is known to be linear in the held variable. So its leading term is its slope
or its constant, and the average is taken in the limit of that variable.
"""

from typing import NamedTuple

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.clocks.expansion import expand
from markovspec.compiler.levels.rule_breakpoints import raised_by
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.search import connect
from markovspec.ergodicity.drift.faces import frozen_drifts
from markovspec.ergodicity.drift.phase_process import same_mean
from markovspec.ergodicity.drift.time_scales import RewardRoles, Terms, long_run_rates
from markovspec.errors import RangeError
from markovspec_backends import Array

from .cells import Cells

MOST_STATES = 400_000  # in the chain along an axis
_FIRST_HEIGHT = 32  # of the other variable, above the value from which it changes no test
_NEGLIGIBLE_EDGE = 1e-15  # a probability at the truncation that floats do not resolve
_CLEAR_DRIFT = 5e-13  # the share of the speed that is safely above the rounding errors
_SLOPE_BASE = 10**150  # a rate's slope is its change over this distance, which rounding cannot hide
_ROLES = RewardRoles(main=("up", "down"), watched=(), anchor=(), may_underflow=("edge",))


class _Average(NamedTuple):
    """In one closed class of the truncated chain."""

    edge_probability: float
    drift: float  # minus infinity if it grows with the held variable
    is_clear: bool  # is its sign beyond doubt?


def drift_along_axis(cells: Cells, variable: int) -> float | None:
    """The largest drift of `variable` in any closed class; None if it is not found, or is 0."""
    face = cells.face(variable)
    growing = [move for cell in face for move in cells.moves[cell] if move.rate[variable]]
    if len(cells.places) > 2 or cells.general or any(move.jump[variable] > 0 for move in growing):
        return None
    held = cells.places[variable]
    other = cells.places[1 - variable]
    states = np.array(face)
    highest = states[states[:, other] == cells.top[1 - variable]]
    height = _FIRST_HEIGHT
    while len(states) + height * len(highest) < MOST_STATES:
        above = np.tile(highest, (height, 1))
        above[:, other] += np.repeat(np.arange(1, height + 1), len(highest))
        with FLOATS.context():
            chain = connect(
                cells.instance, np.vstack([states, above]), TruncationSettings(), FLOATS
            )
            try:
                averages = (_limit_averages if growing else _averages)(chain, held, other)
            except RangeError:
                return None
        if all(average.edge_probability < _NEGLIGIBLE_EDGE for average in averages):
            is_clear = all(average.is_clear for average in averages)
            return max(average.drift for average in averages) if is_clear else None
        height *= 4
    return None


def _averages(chain: Chain, held: int, other: int) -> list[_Average]:
    """The averages where no rate depends on the held variable."""
    return [
        _Average(edge_probability, drift[0], abs(drift[0]) > _CLEAR_DRIFT * speed[0])
        for edge_probability, drift, speed in frozen_drifts(chain, [held], [other])
    ]


def _limit_averages(chain: Chain, held: int, other: int) -> list[_Average]:
    """The averages as the held variable grows. They are not clear if there are several classes."""
    states = chain.states[: chain.inside]
    targets = chain.states[chain.graph.target]
    coefficients, orders = _leading_terms(chain, held)
    chain, undone = chain.with_rates(chain.instance, coefficients).reflected()
    nodes = expand(chain, same_mean(1)(chain, FLOATS), FLOATS)
    graph = nodes.graph
    if graph.closed_classes().max() > 0:
        return [_Average(0.0, 0.0, False)]
    rates = Terms(graph.source, graph.rate, nodes.inherited(orders))
    jump = nodes.inherited(targets[:, held] - states[0, held])
    movement = rates._replace(coefficient=graph.rate * np.abs(jump))
    leaves = nodes.inherited(undone | (targets[:, other] > states[:, other].max()))
    on_edge = np.unique(graph.source[leaves])
    rewards = {
        "up": movement.only(jump > 0),
        "down": movement.only(jump < 0),
        "edge": Terms(on_edge, np.ones(len(on_edge)), np.zeros(len(on_edge), dtype=np.int64)),
    }
    limits = long_run_rates(rates, graph.target, graph.size, rewards, FLOATS, _ROLES).rates

    def limit(name: str) -> float:
        coefficient, order = limits.get(name, (0.0, 0))
        return np.inf if order > 0 else coefficient * (order == 0)

    drift = limit("up") - limit("down")
    return [_Average(limit("edge"), drift, abs(drift) > 2 * _CLEAR_DRIFT * limit("up"))]


def _leading_terms(chain: Chain, held: int) -> tuple[Array, Array]:
    """For each edge, the coefficient and the degree of its rate in the held variable."""
    instance = chain.instance
    raised = raised_by(instance, {instance.names[held]: _SLOPE_BASE})
    higher = connect(raised, chain.states[: chain.inside], TruncationSettings(), FLOATS)
    grows = higher.graph.rate > 2 * chain.graph.rate
    slopes = higher.graph.rate / float(_SLOPE_BASE)
    return np.where(grows, slopes, chain.graph.rate), grows.astype(np.int64)
