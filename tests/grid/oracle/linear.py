"""The linear systems of a Markov chain, solved so that small entries keep their relative accuracy.

`rates` is a sparse matrix of the rates between states, and `exits` the rates out of all of them.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .laws import OutOfReach

MOST_DENSE = 4000  # states; a larger dense matrix would take more than 100 MB


def reached(rates, sources):
    """Which states a path leads to from those in the mask `sources`."""
    if not sources.any():
        return sources
    pattern = (rates != 0).astype(float)
    steps = scipy.sparse.csgraph.dijkstra(pattern, indices=np.flatnonzero(sources), min_only=True)
    return np.isfinite(steps)


def time_in_states(rates, exits, start):
    """The mean time in each state until the exit, from the distribution `start`."""
    times = _by_sparse_factors(rates, exits, start)
    if times is not None:
        return times
    if len(exits) > MOST_DENSE:
        raise OutOfReach("a large chain that leaves very slowly")
    return without_subtraction(rates.toarray(), exits, start)


def _by_sparse_factors(rates, exits, start):
    """LU factors without row swaps subtract only in their pivots. If those have lost digits, the
    probabilities of an exit from each state are not 1, and the result is None."""
    between = rates - scipy.sparse.diags(rates.diagonal())
    matrix = scipy.sparse.diags(between @ np.ones(len(exits)) + exits) - between
    try:
        factors = scipy.sparse.linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # a pivot has cancelled to 0
        return None
    if not abs(factors.solve(exits) - 1).max() < 1e-11:
        return None
    return factors.solve(start.astype(matrix.dtype), "T")


def without_subtraction(dense, exits, start):
    """The same times by the elimination of Grassmann, Taksar and Heyman, also for Fractions."""
    dense = dense.astype(np.result_type(dense, exits))
    exits = exits.astype(dense.dtype)
    times = start.astype(dense.dtype)
    pivots = exits.copy()
    for k in reversed(range(len(exits))):
        into = np.flatnonzero(dense[:k, k])
        onward = np.flatnonzero(dense[k, :k])
        pivots[k] = exits[k] + dense[k, onward].sum()
        chances = dense[k, onward] / pivots[k]
        dense[np.ix_(into, onward)] += np.outer(dense[into, k], chances)
        exits[into] += dense[into, k] * (exits[k] / pivots[k])
        times[onward] += times[k] * chances
    for k in range(len(exits)):
        into = np.flatnonzero(dense[:k, k])
        times[k] = (times[k] + (times[into] * dense[into, k]).sum()) / pivots[k]
    return times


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

    def excursion(home):
        others = np.arange(len(recurrent)) != home
        exits = inner[others][:, home].toarray().ravel()
        return inner[others][:, others], exits, inner[home][:, others].toarray().ravel()

    home = 0
    times = _by_sparse_factors(*excursion(home))
    if times is None:
        home = _often_visited(inner)
        times = time_in_states(*excursion(home))
    weights[np.delete(recurrent, home)] = times
    return weights


def _often_visited(rates):
    """The likeliest state of the jump chain after a long time: returns to it are quick."""
    jumps = (scipy.sparse.diags(1 / (rates @ np.ones(rates.shape[0]))) @ rates).T.tocsr()
    visits = np.arange(rates.shape[0]) == 0
    for _ in range(2000):
        visits = 0.1 * visits + 0.9 * (jumps @ visits)
    return visits.argmax()
