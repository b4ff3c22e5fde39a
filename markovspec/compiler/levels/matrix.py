"""The generator of a model as one sparse matrix of floats, for users and for other programs.

States are ordered by their level, so the block structure shows. Phase-type clocks become phases.
States in which no time passes, which only the compiler adds, are censored. In discrete time the
matrix holds the transition probabilities of one slot.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.clocks.expansion import expand
from markovspec.compiler.clocks.stages import choose_stages
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.search import explore
from markovspec.core.model import CoreInstance
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.instants import without_instants
from markovspec.support.precision import whole_number, within_memory
from markovspec_backends import Array, lazy_import

from .state_space import StateSpace
from .structure import choose_level, whole_values

if TYPE_CHECKING:
    from scipy import sparse


@dataclass(frozen=True)
class LevelMatrix:
    """`states` has a row for each row of `matrix`, and a column for each of `names`.

    Those are the variables, and then the phase of the running clock if there are clocks. The
    compiler has rewritten the model so that at most one runs in any state.
    """

    names: tuple[str, ...]
    states: Array
    level: Expr
    levels: Array  # of each state, in rising order
    matrix: sparse.csr_matrix


def level_matrix(space: StateSpace, top: int | None) -> LevelMatrix:
    """The matrix on the levels up to `top`, which users pass as `levels`.

    A jump beyond them ends in the state with the same other variables on the last level. If there
    is no such state, the jump does not happen.
    """
    instance = space.instance
    if top is not None:
        top = whole_number(top, "levels")
    elif space.open:
        raise ModelError(
            "the model is infinite, so a matrix needs its last level.\nPass levels=50."
        )
    with FLOATS.context(), within_memory():
        tops = {place: max(int(space.caps[place]), (top or 0) + 1) for place in space.open}
        # Batches are written out as far as floats can hold their masses, up to a million sizes.
        cut = TruncationSettings(negligible=1e-300, most=10**6, caps=space.capped(tops))
        chain = explore(instance, cut)
        level = choose_level(space, chain)
        levels = whole_values(instance, level, chain.states, "level")
        kept = np.arange(len(levels)) < chain.inside  # the states beyond the caps come last
        if top is not None:
            kept &= levels <= top
        if not kept.any():
            raise ModelError(f'no state has "{level}" at most {top}.\nPass more levels.')
        chain, kept = _cut(chain, kept)
        _require_phase_type(instance)
        own_phases = choose_stages([chain], cut, FLOATS, true_law=True)
        phased = expand(chain, own_phases, FLOATS)  # a node for each state and phase of its clock
        graph = without_instants(phased.graph, ~phased.timed, FLOATS).among(phased.timed)
    levels = levels[kept][phased.state[phased.timed]]
    order = np.argsort(levels, kind="stable")
    names = _column_names(instance)
    states = phased.points()[phased.timed][order, : len(names)]
    matrix = _sparse_matrix(graph, np.argsort(order), instance.time.is_discrete)
    return LevelMatrix(names, states, level, levels[order], matrix)


def _cut(chain: Chain, kept: Array) -> tuple[Chain, Array]:
    """The chain on the states `kept`, and their mask, less the instant states that lead only beyond
    them. The jumps into those do not happen either."""
    while True:
        smaller, undone = chain.reflected(kept)
        has_way_on = np.bincount(smaller.graph.source[~undone], minlength=smaller.inside) > 0
        is_dead_end = smaller.instant & ~has_way_on
        if not is_dead_end.any():
            return smaller, kept
        kept = kept.copy()
        kept[np.flatnonzero(kept)[is_dead_end]] = False


def _require_phase_type(instance: CoreInstance) -> None:
    """Refuse a clock that has no phases. One that takes no time needs none."""
    for clock in instance.clocks:
        if not clock.law.phase_count and clock.law.mean():
            where = instance.model.place(f'rule "{clock.name}"')
            raise ModelError(
                f"{where}: a generator is not supported for a {clock.law.name} clock, only for "
                "exponential, erlang, hyperexponential and phase_type ones.\nUse one of those."
            )


def _column_names(instance: CoreInstance) -> tuple[str, ...]:
    names = instance.names
    if instance.time.is_discrete:
        # The compiler's last variable says which rule acts next in a slot. Between slots it is 0.
        return names[:-1]
    if not instance.clocks:
        return names
    unused = (name for name in ("phase", "clock_phase", "phase_of_clock") if name not in names)
    return (*names, next(unused))


def _sparse_matrix(graph: Graph, row_of: Array, in_slots: bool) -> sparse.csr_matrix:
    """The transition matrix of a slot; or else the generator, whose rows sum to zero."""
    with lazy_import:
        from scipy import sparse

    if not in_slots:
        graph = graph.only(graph.source != graph.target)
    entries = graph.rate, (row_of[graph.source], row_of[graph.target])
    matrix = sparse.csr_matrix(entries, (graph.size, graph.size))
    if in_slots:
        return matrix
    return (matrix - sparse.diags(np.asarray(matrix.sum(axis=1)).ravel())).tocsr()
