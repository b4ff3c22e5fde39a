"""A finite chain in levels, by linear level reduction (Gaver, Jacobs and Latouche).

With blocks D_n down, A_n within and B_n up, the levels are censored from the top:

    C_top = A_top,    C_n = A_n + B_n (-C_(n+1))^-1 D_(n+1),    x_n = x_(n-1) B_(n-1) (-C_n)^-1,

and x_0 C_0 = 0. These are the C_n recursions of Artalejo, Rajagopalan and Sivasamy. They are
carried out by sparse elimination, so levels may differ in size, and jumps may skip levels.
"""

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.stationary import stationary_vector
from markovspec_backends import Array, Backend


def descending(levels: Array) -> Array:
    """Nodes from the highest level down, and within a level from the last."""
    return np.argsort(levels, kind="stable")[::-1]


def level_vector(graph: Graph, levels: Array, backend: Backend, points: Array | None) -> Array:
    """The stationary distribution of an irreducible chain. `points` are coordinates of nodes."""
    return stationary_vector(graph, descending(levels), backend, points)
