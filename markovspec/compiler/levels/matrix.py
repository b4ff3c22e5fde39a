"""The generator as one sparse matrix of floats, with its states in the order of their levels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.clocks.expansion import expand
from markovspec.compiler.clocks.stages import choose_stages
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.search import explore
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr
from markovspec.solvers.graphs.instants import without_instants
from markovspec.support.precision import whole_number, within_memory
from markovspec_backends import Array, lazy_import

from .state_space import StateSpace
from .structure import choose_level, whole_values

if TYPE_CHECKING:
    from scipy import sparse


@dataclass(frozen=True)
class LevelMatrix:
    """`states` has a column for each of `names`: the variables, and the phase of any clock.

    In discrete time, `matrix` holds the probabilities of the transitions in one slot.
    """

    names: tuple[str, ...]
    states: Array
    level: Expr
    levels: Array  # of each state, in rising order
    matrix: sparse.csr_matrix


def level_matrix(space: StateSpace, top: int | None) -> LevelMatrix:
    """The levels up to `top`. A longer jump stops at that level, or else does not happen."""
    with lazy_import:
        from scipy import sparse

    instance, names = space.instance, space.instance.names
    if top is None and space.open:
        raise ModelError(
            "the model is infinite, so a matrix needs its last level.\nPass levels=50."
        )
    top = None if top is None else whole_number(top, "levels")
    with FLOATS.context(), within_memory():
        caps = space.capped({p: max(int(space.caps[p]), (top or 0) + 1) for p in space.open})
        cut = TruncationSettings(negligible=1e-300, most=10**6, caps=caps)
        chain = explore(instance, cut)
        level = choose_level(space, chain)
        levels = whole_values(instance, level, chain.states, "level")
        kept = (np.arange(len(levels)) < chain.inside) & (top is None or levels <= top)
        if not kept.any():
            raise ModelError(f'no state has "{level}" at most {top}.\nPass more levels.')
        chain = chain.reflected(kept)[0]
        for clock in (c for c in chain.instance.clocks if not c.law.phase_count and c.law.mean()):
            where = chain.instance.model.place(f'rule "{clock.name}"')
            raise ModelError(
                f"{where}: a generator is not supported for a {clock.law.name} clock, only for "
                "exponential, erlang, hyperexponential and phase_type ones.\nUse one of those."
            )
        nodes = expand(chain, choose_stages([chain], cut, FLOATS, true_law=True), FLOATS)
        graph = without_instants(nodes.graph, ~nodes.timed, FLOATS).among(nodes.timed)
    levels = levels[kept][nodes.state[nodes.timed]]
    order = np.argsort(levels, kind="stable")
    place, slotted = np.argsort(order), instance.time.is_discrete
    graph = graph if slotted else graph.only(graph.source != graph.target)
    rates = sparse.csr_matrix(
        (graph.rate, (place[graph.source], place[graph.target])), (graph.size,) * 2
    )
    leaving = np.asarray(rates.sum(axis=1)).ravel()
    matrix, names = (
        rates if slotted else (rates - sparse.diags(leaving)).tocsr(),
        names[: len(names) - slotted],
    )
    if instance.clocks:
        names += (
            next(name for name in ("phase", "clock_phase", "phase_of_clock") if name not in names),
        )
    return LevelMatrix(
        names, nodes.points()[nodes.timed][order, : len(names)], level, levels[order], matrix
    )
