"""Waiting customers who each have a clock of their own, such as a patience or a retrial time.

A rule with `copies` runs several independent clocks. If there are always as many of them as there
are waiting customers, or none at all, each customer *owns* one. When a clock fires, the rule takes
its owner; and a customer who is taken by another rule takes the clock away.

The model's chain only counts the clocks in each phase, and drops one at random. What that means
for the wait depends on the law:

- An exponential clock has no age, so its rule simply takes a customer at random.
- Other clocks age. If all other rules take at random, the customers are exchangeable, and the
  counts are right. But a tagged customer must keep its own phase. So the model is rewritten with a
  variable `tag`, which a joining customer sets with a tiny probability. That customer's clock is a
  rule of its own, and the others are one copy fewer. The time from tag = 1 to tag = 0 is the wait,
  and `ClockOwner` is its absorbing chain.
- If another rule takes the oldest or the newest, the phases matter in the order of arrival. With m
  phases, n customers then have m^n states, and the wait is refused. So it is if each customer has
  two clocks that age, since their phases are correlated by the age of their owner.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.clocks.expansion import StageExpandedChain
from markovspec.compiler.driver import compile_rules
from markovspec.compiler.reductions.for_analyses.tagged_owner import CopiedClock, with_tagged_owner
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.transitions import columns_of
from markovspec.core.model import CoreInstance
from markovspec.core.source import Source
from markovspec.errors import ModelError
from markovspec.language.discipline import Discipline
from markovspec.language.expressions import Expr, Number
from markovspec.language.expressions.arrays import spread
from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Backend

from .tagged_customer import LEFT, SINKS, Joining
from .transitions import labelled_edges, numbers_waiting

# Only the pattern of the transitions is looked at, so long batches may be cut short.
_SHORT_BATCHES = TruncationSettings(negligible=1e-6, most=64)
_SIMULATE = "\nUse simulate(..., wait=...), in which each customer keeps its own clock."


@dataclass(frozen=True)
class OwnClocks:
    """The rules whose clocks the waiting customers own, by name."""

    exponential: frozenset[str] = frozenset()
    ageing: frozenset[str] = frozenset()

    def applied_to(self, discipline: Discipline) -> Discipline:
        """The discipline with random order for these rules: any customer's clock may be first."""
        at_random = dict.fromkeys(self.exponential | self.ageing, "random")
        return replace(discipline, orders={**discipline.orders, **at_random})


def find_own_clocks(
    generator: BlockGenerator, tops: Tops, discipline: Discipline, candidates: Sequence[CopiedClock]
) -> OwnClocks:
    """The customers' clocks among `candidates`, judged from all states up to the levels `tops`.

    Raises `ModelError` if the wait depends on more than the counts of clocks by phase.
    """
    with FLOATS.context():
        chain = generator.reflecting(tops, _SHORT_BATCHES, FLOATS)[0]
    counts = numbers_waiting(chain, discipline)
    exponential: set[str] = set()
    ageing: set[str] = set()
    for rule, number, is_exponential in candidates:
        clocks = spread(number, columns_of(chain.instance, chain.states), len(chain.states))
        if clocks.max() >= 2 and ((clocks == counts) | (clocks == 0)).all():
            (exponential if is_exponential else ageing).add(rule)
        elif not is_exponential and _come_and_go_with_customers(chain, rule, clocks, counts):
            raise ModelError(
                f'rule "{rule}": its clocks start and end with customers in "{discipline.of}", '
                "but there is not one for each, so it is not clear whose they are.\n"
                "Give each waiting place a rule of its own, with a copy for each customer there."
            )
    if len(ageing) > 1:
        first, second, *_ = sorted(ageing)
        raise ModelError(
            f'the rules "{first}" and "{second}" both give each customer in "{discipline.of}" a '
            "clock that ages. The wait then depends on which phases of the two go together, and "
            f"the model counts each by itself.{_SIMULATE}"
        )
    if ageing:
        _require_exchangeable(chain, counts, discipline, exponential | ageing, min(ageing))
    return OwnClocks(frozenset(exponential), frozenset(ageing))


def _rule_names(chain: Chain) -> Array:
    """The name of the rule of each edge."""
    return np.array([rule.name for rule in chain.instance.rules])[chain.rule]


def _come_and_go_with_customers(chain: Chain, rule: str, clocks: Array, counts: Array) -> bool:
    """Does a customer who joins others start one more clock, and another rule drop one of several
    as it takes a customer? `clocks` and `counts` are by state."""
    source = chain.graph.source
    target = chain.graph.target
    comes = (counts[target] > counts[source]) & (clocks[target] > clocks[source])
    comes &= (counts[source] > 0) & (clocks[source] > 0)
    goes = (counts[target] < counts[source]) & (clocks[target] < clocks[source])
    goes &= (clocks[target] > 0) & (_rule_names(chain) != rule)
    return bool(comes.any() and goes.any())


def _require_exchangeable(
    chain: Chain, counts: Array, discipline: Discipline, owned: set[str], ageing_rule: str
) -> None:
    """Refuse if a rule chooses among customers by their order, where no clock has chosen."""
    names = _rule_names(chain)
    remaining = counts[chain.graph.target]
    taken = counts[chain.graph.source] - remaining
    picks = np.isin(names, list(discipline.counted or ())) & (taken == 0) & (remaining > 1)
    by_order = np.where(np.isin(names, list(owned)), taken > 1, (taken > 0) | picks)
    for name in np.unique(names[by_order & (remaining > 0)]).tolist():
        if discipline.order(name) != "random":
            raise ModelError(
                f'rule "{ageing_rule}" gives each customer in "{discipline.of}" a clock that ages, '
                f'and rule "{name}" takes them in the order "{discipline.order(name)}". The wait '
                "then depends on the phase of every clock along the line, which is too many "
                f"states.{_SIMULATE}"
            )


@dataclass(frozen=True)
class TaggedModel:
    """A model in which a rarely tagged customer has clocks of its own."""

    generator: BlockGenerator
    tag: str  # the variable that is 1 while that customer waits
    rare: Number  # the probability that a joining customer is tagged
    tagged_rules: dict[str, str]  # for each rule with ageing clocks, that of the tagged customer

    @classmethod
    def of(cls, source: Source, count: Expr, owned: frozenset[str], rare: Number) -> TaggedModel:
        """For the customers that `count` counts, who own the clocks of the rules `owned`."""
        tagged = with_tagged_owner(source, count, owned, rare)
        return cls(compile_rules(tagged.source), tagged.tag, rare, tagged.tagged_rules)


class ClockOwner:
    """The absorbing chain of the tagged customer in a `TaggedModel`: its nodes with tag = 1.

    A *node* is a state with the stages of its clocks. `graph` has a state for each such node, and
    then absorbing ones, of which the first is for leaving. By edge, `rule` is the user's rule and
    `picked` says whether a counted rule falls on this customer. By state, `node` is the model's,
    and `later` is the state after an event that a general clock counts.
    """

    has_positions = False

    def __init__(
        self,
        nodes: StageExpandedChain,
        discipline: Discipline,
        model: TaggedModel,
        backend: Backend,
    ) -> None:
        instance = nodes.chain.instance
        self._backend = backend
        self._rare = backend.number(model.rare)
        self._rule_count = len(instance.rules)
        self._is_tagged = nodes.chain.states[nodes.state, instance.names.index(model.tag)] == 1
        counts = numbers_waiting(nodes.chain, discipline)[nodes.state]
        self._model_edges = labelled_edges(nodes, discipline, counts)

        self.node = np.flatnonzero(self._is_tagged)
        self.size = len(self.node)
        self.position = np.ones(self.size, np.int64)
        self._state = np.where(self._is_tagged, np.cumsum(self._is_tagged) - 1, self.size + LEFT)
        steps = 0 if nodes.counts is None else nodes.counts[self.node]
        self.later = self._state[self.node + steps]

        self._connect(counts, discipline, model, instance)

    def _connect(
        self, counts: Array, discipline: Discipline, model: TaggedModel, instance: CoreInstance
    ) -> None:
        """Set `graph`, `rule` and `picked`. `counts` is the number waiting in each node."""
        edges = self._model_edges.take(self._is_tagged[self._model_edges.source])
        leaves = ~self._is_tagged[edges.target]
        rule = edges.rule.copy()
        picked = edges.is_counted & leaves
        picks_anyone = edges.picks & ~leaves
        for name, tagged_name in model.tagged_rules.items():
            # The others' clocks never pick this customer. Its own does, under the user's name.
            picks_anyone &= ~np.isin(edges.rule, instance.rules_named(name))
            by_own_clock = np.isin(edges.rule, instance.rules_named(tagged_name))
            rule[by_own_clock] = instance.rules_named(name)[0]
            if name in (discipline.counted or ()):
                picked |= by_own_clock & (edges.change <= 0)

        # An edge that picks any of w customers is split: 1 / w of its rate picks this one.
        count = counts[edges.source]
        others = np.where(picks_anyone, count - 1, count)
        as_before = np.flatnonzero(others)
        now_picking = np.flatnonzero(picks_anyone)
        rows = np.append(as_before, now_picking)
        shares = np.append(others[as_before], np.ones(len(now_picking), np.int64))
        rate = edges.rate[rows] * self._backend.array(shares) / count[rows]
        self.rule = rule[rows]
        self.picked = np.append(picked[as_before], np.ones(len(now_picking), bool))
        source = self._state[edges.source[rows]]
        self.graph = Graph(self.size + SINKS, source, self._state[edges.target[rows]], rate)

    def joining(self, weights: Array, rules: Sequence[int] | None) -> Joining:
        """The flow of all customers, of which the tagged ones are the share `rare`."""
        edges = self._model_edges
        brings = edges.change > 0 if rules is None else np.isin(edges.rule, rules)
        edges = edges.take(brings & ~self._is_tagged[edges.source])
        flow = weights[edges.source] * edges.rate
        tags = self._is_tagged[edges.target]
        passes = edges.change <= 0
        state = self._state[edges.target[tags]]
        return Joining(
            self._backend.sum_by(state, flow[tags], self.graph.size) / self._rare,
            self._backend.sum_by(edges.rule[passes], flow[passes], self._rule_count),
        )
