"""Closed classes among the states near the path. One path alone can end in only one of them."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from markovspec.errors import ModelError

from .chain import Chain, Node

_EXTRA = 2000  # states off the path that are looked at
_EXTRA_TERMS = 300_000
_CONVINCING = 50  # states, none with a way out, that are taken for a closed class


def closed_class(chain: Chain) -> list[Node] | None:
    """A finite closed class that the start leads to, if one is found. Two are an error."""
    nodes, seen, rows, columns = [chain.start], {chain.start: 0}, [], []
    most, terms = len(chain.expanded) + _EXTRA, chain.meter.terms + _EXTRA_TERMS
    open_rows = []  # states whose moves are not all known
    for row, node in enumerate(nodes):
        if node.number < 0 and len(chain.expanded) < most and chain.meter.terms < terms:
            chain.expand(node)
        targets = [None] if node.number < 0 else node.targets
        for target in targets:
            if not isinstance(target, Node):
                open_rows.append(row)
                continue
            if target not in seen:
                seen[target] = len(nodes)
                nodes.append(target)
            rows.append(row)
            columns.append(seen[target])
    sources, ends = np.array(rows, dtype=np.int32), np.array(columns, dtype=np.int32)
    graph = coo_array((np.ones(len(rows)), (sources, ends)), shape=(len(nodes), len(nodes)))
    labels = connected_components(graph.tocsr(), connection="strong")[1]
    leaky = {*labels[sources[labels[sources] != labels[ends]]], *labels[open_rows]}
    closed = {label: node for label, node in zip(labels, nodes, strict=True) if label not in leaky}
    if len(closed) > 1:
        raise _two_classes(chain, "has", *list(closed.values())[:2])
    if not closed:
        return None
    return [
        node for label, node in zip(labels, nodes, strict=True) if label in closed and not node.turn
    ]


def check_modes(chain: Chain, position: int, end: Node) -> None:
    """Refuse if a variable, which stayed as in `end`, seems to stay at another value as well.

    This finds infinite classes, so it can only go by the states that `closed_class` looked at.
    """
    modes: dict[int, list[Node]] = {}
    for node in chain.expanded:
        modes.setdefault(node.state[position], []).append(node)
    for value, nodes in modes.items():
        if value != end.state[position] and len(nodes) >= _CONVINCING:
            targets = [target for node in nodes for target in node.targets]
            if all(t.state[position] == value for t in targets if isinstance(t, Node)):
                raise _two_classes(chain, "seems to have", end, nodes[-1])


def _two_classes(chain: Chain, verb: str, *members: Node) -> ModelError:
    first, second = (chain.instance.spell(node.state) for node in members)
    return ModelError(
        f"the model {verb} two closed classes, one with {first} and one with {second}, so the "
        "long run depends on chance.\nAdd a rule that joins them, or change the start. For the "
        "chance of ending in each, use first_passage (the command passage)."
    )
