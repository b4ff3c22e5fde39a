"""The linear systems of a Markov chain, solved so that small entries keep their relative accuracy.

`rates` is a sparse matrix of the rates between states, and `exits` the rates out of all of them.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .laws import OutOfReach

MOST_TRAPS = 12  # each costs two more factorizations


def reached(rates, sources):
    """Which states a path leads to from those in the mask `sources`."""
    if not sources.any():
        return sources
    pattern = (rates != 0).astype(float)
    steps = scipy.sparse.csgraph.dijkstra(pattern, indices=np.flatnonzero(sources), min_only=True)
    return np.isfinite(steps)


def time_in_states(rates, exits, start, traps=MOST_TRAPS):
    """The mean time in each state until the exit, from the distribution `start`, or from each row.

    LU factors without row swaps subtract only in their pivots. Those lose digits if the chain comes
    back very often to some state before it leaves, and then the probabilities of an exit are not
    found to be 1. In that case the paths are cut at each visit to this state.
    """
    between = (rates - scipy.sparse.diags(rates.diagonal())).tocsr()
    outflow = between @ np.ones(len(exits)) + exits
    factors = _factors(between, outflow)
    if factors and abs(factors.solve(exits) - 1).max() < 1e-12:
        return factors.solve(start.T.astype(outflow.dtype), "T").T
    if not traps:
        raise OutOfReach("a chain with many states that it leaves very slowly")
    leaky = _factors(between, outflow * (1 + 1e-10))
    trap = abs(leaky.solve(np.ones_like(outflow), "T") * outflow).argmax()
    others = np.arange(len(exits)) != trap
    into_trap = between[others][:, trap].toarray().ravel()
    starts = np.vstack([between[trap].toarray(), start])
    times = np.zeros(starts.shape, outflow.dtype)
    times[:, others] = time_in_states(
        between[others][:, others], exits[others] + into_trap, starts[:, others], traps - 1
    )
    times[0, trap] = 1  # this row is now one excursion, for a unit of time in the trap
    arrivals = starts[1:, trap] + times[1:, others] @ into_trap
    time_in_trap = arrivals / (times[0] @ exits)
    return (times[1:] + np.outer(time_in_trap, times[0])).reshape(start.shape)


def _factors(between, outflow):
    """None if a pivot cancels to 0."""
    matrix = (scipy.sparse.diags(outflow) - between).tocsc()
    try:
        return scipy.sparse.linalg.splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None


def closed_class(rates):
    """The states of the one closed class."""
    pattern = rates != 0
    labels = scipy.sparse.csgraph.connected_components(pattern, connection="strong")[1]
    source, target = (labels[ends] for ends in pattern.nonzero())
    closed = set(labels) - set(source[source != target])
    if len(closed) > 1:
        raise OutOfReach("several closed classes")
    return np.flatnonzero(labels == closed.pop())


def balance(rates):
    """A solution of the balance equations: the mean times between two visits to one state."""
    recurrent = closed_class(rates)
    inner = rates[recurrent][:, recurrent].tocsr()
    weights = np.zeros(rates.shape[0])
    weights[recurrent] = 1
    if len(recurrent) == 1:
        return weights
    exits = inner[1:, 0].toarray().ravel()
    start = inner[0, 1:].toarray().ravel()
    weights[recurrent[1:]] = time_in_states(inner[1:, 1:], exits, start)
    return weights
