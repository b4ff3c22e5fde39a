"""The drift far out, in a model that has no regular tail.

Variables are frozen at a few high values. If the others then settle within their window, and the
frozen ones would rise on average, probability escapes along that face (Malyshev and Menshikov). The
probes can reveal that a model is unstable, or has mass far out. They cannot show that it is stable.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from markovspec.compiler.clocks.expansion import expand
from markovspec.compiler.levels.state_space import ROUGH, StateSpace
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.index import unique_states
from markovspec.compiler.states.search import connect
from markovspec.errors import AccuracyError, MarkovSpecError
from markovspec.solvers.levels.finite_qbd import level_vector
from markovspec_backends import Array

from .mean_drift import mean_flows, same_mean


def frozen_drifts(
    chain: Chain, places: list[int], others: list[int]
) -> Iterator[tuple[float, Array, Array]]:
    """For each closed class of the states inside, with the variables in `places` held still: the
    probability of the edge of the `others`, the drifts of the held variables, and their speeds."""
    targets, states = chain.states[chain.graph.target], chain.states[: chain.inside]
    chain, undone = chain.reflected()
    beyond = undone | (targets[:, others] > states[:, others].max(axis=0)).any(axis=1)
    nodes = expand(chain, same_mean(1)(chain, FLOATS), FLOATS)
    graph, beyond = nodes.graph, nodes.inherited(beyond)
    jumps = [nodes.inherited(targets[:, p] - states[0, p]) for p in places]
    classes, points = graph.closed_classes(), nodes.points()
    for label in range(classes.max() + 1):
        kept, share = classes == label, np.zeros(graph.size)
        levels = points[kept][:, others].sum(axis=1)
        share[kept] = level_vector(graph.among(kept), levels, FLOATS, points[kept])
        net, gross = (
            np.array([mean_flows(graph, classes, share, x, FLOATS)[label] for x in steps])
            for steps in (jumps, map(abs, jumps))
        )
        yield share[np.unique(graph.source[beyond])].sum(), net, gross


def _rises(chain: Chain, places: list[int], others: list[int]) -> bool:
    """Do the variables all rise in a closed class of the states inside, away from their edge?"""
    # The mean stands in for the law of a clock, so a close call proves nothing there.
    margin = 0.2 if chain.instance.clocks else 1e-4
    found = itertools.islice(frozen_drifts(chain, places, others), 8)
    return any(edge < 1e-6 and (net > margin * gross).all() for edge, net, gross in found)


def last_rise(space: StateSpace, states: Array, places: list[int]) -> int:
    """The highest probe beyond `states` at which these variables rise, or 0.

    Raises `AccuracyError` if that is the highest of all.
    """
    with FLOATS.context():
        value, last = _probe(space, states, places)
    if last:
        names = " and ".join(space.instance.names[place] for place in places)
        raise AccuracyError(
            f"Stability is undecided, and {names} would still rise on average near {value}, the "
            "highest value tried.\nUse first_passage for the time to get far, or bound the "
            "variables."
        )
    return value


def _probe(space: StateSpace, states: Array, places: list[int]) -> tuple[int, bool]:
    instance, low = space.instance, np.array(space.instance.low)[places]
    heights = states[:, places] - low
    phases, height = states[(heights >= heights.max(axis=0) // 2).all(axis=1)], int(heights.max())
    phases[:, places] = 0
    phases, others = unique_states(phases)[0], [p for p in space.open if p not in places]
    ends = [end for rule in instance.rules for index in rule.each for end in index.ends]
    grows = any(instance.names[place] in end.names for end in ends for place in places)
    # Guards often change where variables are equal, so the probes lie on both sides of that.
    slants = [1 + np.arange(len(places)) / 4, 1 + np.arange(len(places))[::-1] / 4][: len(places)]
    found, last, edges = 0, False, 0
    while len(phases) and (height := 8 * max(height, 1)) < 2**26 and edges < 200_000:
        verdicts = []
        try:
            for slant in slants:
                phases[:, places] = low + height * slant
                chain = connect(instance, phases, replace(ROUGH, negligible=1e-12), FLOATS)
                verdicts.append(_rises(chain, places, others))
        except MarkovSpecError:  # these states need not be reachable, nor fit for floats
            break
        last, edges = all(verdicts), max(len(chain.rule), 400 * len(phases) * height * grows)
        found = int(low.max()) + height if last else found
    return found, last
