"""Looks for closed communicating classes among the states near a simulated path.

One path ends in only one closed class. If the model has two, its time averages depend on chance,
and a confidence interval from one path would mislead. So the states that the path has met, and some
more, are split into strongly connected components. A component is closed if all moves out of its
states are known, and none leaves it.

An infinite class can never be seen whole. It is suspected where a variable keeps one value in many
states, with no move that changes it.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from markovspec.errors import ModelError

from .chain import Chain, Node

# The search off the path stops at so many states, or exact operations: each about a second.
_EXTRA_STATES = 2000
_EXTRA_TERMS = 300_000
_CONVINCING = 50  # states, none with a way out, that are taken for a closed class


class _Neighbourhood(NamedTuple):
    """A part of the transition graph. Its nodes are known by their places in `nodes`."""

    nodes: list[Node]
    sources: np.ndarray
    targets: np.ndarray
    incomplete: list[int]  # the nodes whose moves are not all known


def _neighbourhood(chain: Chain) -> _Neighbourhood:
    """The nodes that the start leads to, by a breadth-first search of limited effort."""
    most_states = len(chain.expanded) + _EXTRA_STATES
    most_terms = chain.meter.terms + _EXTRA_TERMS
    nodes = [chain.start]
    places = {chain.start: 0}
    sources = []
    targets = []
    incomplete = []
    for place, node in enumerate(nodes):
        if node.number < 0 and len(chain.expanded) < most_states and chain.meter.terms < most_terms:
            chain.expand(node)
        if node.number < 0:
            incomplete.append(place)
            continue
        for target in node.targets:
            if not isinstance(target, Node):  # a member of a large family, drawn at random
                incomplete.append(place)
                continue
            if target not in places:
                places[target] = len(nodes)
                nodes.append(target)
            sources.append(place)
            targets.append(places[target])
    return _Neighbourhood(
        nodes, np.array(sources, dtype=np.int32), np.array(targets, dtype=np.int32), incomplete
    )


def closed_class(chain: Chain) -> list[Node] | None:
    """A finite closed class that the start leads to, if one is found. Two are a `ModelError`.

    In discrete time, only the nodes at the ends of slots are given.
    """
    nodes, sources, targets, incomplete = _neighbourhood(chain)
    graph = coo_array((np.ones(len(sources)), (sources, targets)), shape=(len(nodes), len(nodes)))
    component = connected_components(graph.tocsr(), connection="strong")[1]
    leaves = component[sources] != component[targets]
    not_closed = {*component[sources[leaves]], *component[incomplete]}
    labelled = list(zip(component, nodes, strict=True))
    closed = {label: node for label, node in labelled if label not in not_closed}  # a node of each
    if len(closed) > 1:
        first, second, *_ = closed.values()
        raise _two_classes(chain, "has", first, second)
    if not closed:
        return None
    return [node for label, node in labelled if label in closed and node.turn == 0]


def check_other_values(chain: Chain, variable: int, end: Node) -> None:
    """Refuse if a variable, which stayed as it is in `end`, seems to stay at another value too.

    It goes by the states that `closed_class` has looked at.
    """
    by_value: dict[int, list[Node]] = {}
    for node in chain.expanded:
        by_value.setdefault(node.state[variable], []).append(node)
    for value, nodes in by_value.items():
        if value == end.state[variable] or len(nodes) < _CONVINCING:
            continue
        targets = (target for node in nodes for target in node.targets if isinstance(target, Node))
        if all(target.state[variable] == value for target in targets):
            raise _two_classes(chain, "seems to have", end, nodes[-1])


def _two_classes(chain: Chain, verb: str, first: Node, second: Node) -> ModelError:
    spell = chain.instance.spell
    return ModelError(
        f"the model {verb} two closed classes, one with {spell(first.state)} and one with "
        f"{spell(second.state)}, so the long run depends on chance.\nAdd a rule that joins them, "
        "or change the start. For the chance of ending in each, use first_passage (the command "
        "passage)."
    )
