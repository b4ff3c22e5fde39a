"""The drift of one variable far out, in a model that has no regular tail.

The variable is frozen at a few high values. If the others then settle within their window, and the
frozen one would rise on average, probability escapes along that face (Malyshev and Menshikov). The
probes can reveal that a model is unstable, or has mass far out. They cannot show that it is stable.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from markovspec_backends import Array

from ..errors import MarkovSpecError
from ..solvers.finite import stationary_vector
from .chain import FLOATS, Chain, Index, connect, unique_states
from .clocks import expand
from .frozen import same_mean
from .space import ROUGH, Space


def _rises(chain: Chain, place: int, others: list[int]) -> bool:
    """Does the variable rise in a closed class of the states inside `chain`, away from its edge?"""
    graph, states = chain.graph, chain.states[: chain.inside]
    jump, index = chain.states[graph.target, place] - states[0, place], Index(states)
    row = index.find(np.clip(chain.states, index.low, index.high))[graph.target]
    beyond = (chain.states[graph.target][:, others] > index.high[others]).any(axis=1) | (row < 0)
    graph = replace(graph, size=len(states), target=np.where(row < 0, graph.source, row))
    chain = replace(chain, states=states, graph=graph)
    nodes = expand(chain, same_mean(1)(chain, FLOATS), FLOATS)
    graph, jump, beyond = nodes.graph, nodes.inherited(jump), nodes.inherited(beyond)
    classes, points = graph.closed_classes(), nodes.points()
    for label in range(min(classes.max() + 1, 8)):
        kept, share = classes == label, np.zeros(graph.size)
        order = np.arange(kept.sum())[::-1]
        share[kept] = stationary_vector(graph.among(kept), order, FLOATS, points[kept])
        flow = share[graph.source] * graph.rate
        # The mean stands in for the law of a clock, so a close call proves nothing there.
        margin = 0.2 if chain.instance.clocks else 1e-4
        settled = share[np.unique(graph.source[beyond])].sum() < 1e-6
        if settled and flow @ jump > margin * (flow @ np.abs(jump)):
            return True
    return False


def last_rise(space: Space, states: Array, place: int) -> tuple[int, bool]:
    """The highest probe beyond `states` at which the variable rises, or 0; and is it the last?"""
    instance, low = space.instance, space.instance.low[place]
    height = int(states[:, place].max()) - low
    phases = states[states[:, place] - low >= height // 2]
    phases[:, place] = 0
    phases, others = unique_states(phases)[0], [p for p in space.open if p != place]
    ends = [end for rule in instance.rules for index in rule.each for end in index.ends]
    grows = any(instance.names[place] in end.names for end in ends)
    found, last, edges = 0, False, 0
    while (height := 8 * max(height, 1)) < 2**26 and edges < 200_000:
        phases[:, place] = low + height
        try:
            chain = connect(instance, phases, replace(ROUGH, negligible=1e-12), FLOATS)
            last, edges = _rises(chain, place, others), len(chain.rule)
        except MarkovSpecError:  # these states need not be reachable, nor fit for floats
            break
        found = low + height if last else found
        edges = max(edges, 10 * len(phases) * height * grows)
    return found, last
