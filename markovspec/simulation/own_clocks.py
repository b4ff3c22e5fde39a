"""Which clocks of a simulated model belong to its waiting customers.

A rule with `copies` runs several independent clocks. If there are always as many of them as there
are waiting customers, or none at all, each customer *owns* one: a patience, or a retrial time. When
such a clock fires, the rule takes its owner. A customer whom another rule takes, such as the oldest
one at the end of a service, takes its own clock away.

Other copies, such as those of the servers, belong to nobody. But if they start and end with
customers without being one for each, the model does not say whose they are, and it is refused.

The rules are judged on the states near the start, and each later state is checked when it is met.
"""

from __future__ import annotations

from collections.abc import Callable

from markovspec.errors import ModelError
from markovspec.language.discipline import Discipline

from .actions import State
from .chain import Chain, Node

_SURVEYED = 2000  # states near the start: enough to pass hundreds of servers, and quick


class CustomerClocks:
    """`count` gives the number waiting in a state. Rules are known by their numbers."""

    def __init__(self, chain: Chain, discipline: Discipline, count: Callable[[State], int]) -> None:
        self._chain = chain
        self._of = discipline.of
        self._count = count
        related = {}  # the laws of the rules whose copies depend on a variable of the count
        for clock in chain.instance.clocks:
            copies = chain.instance.rules[clock.rule].copies
            if copies is not None and copies.names & discipline.of.names:
                related[clock.rule] = clock.law
        nearby = _nodes_near_start(chain) if related else []
        self.owned = frozenset(
            rule for rule in related if all(self._is_one_each(rule, node) for node in nearby)
        )
        # An exponential clock has no age, so it does not matter whose it is.
        self._ageing = {rule for rule, law in related.items() if law.names or law.phase_count != 1}
        self._unowned = sorted(self._ageing - self.owned)
        self._starts_with_customer: set[int] = set()
        self._ends_with_customer: set[int] = set()
        self._previous: Node | None = None
        self.last_rule = ""  # the name of the rule that fired last

    @property
    def matter(self) -> bool:
        """Is there anything for `enter` to check?"""
        return bool(self.owned or self._unowned)

    @property
    def ageing_rules(self) -> list[str]:
        """The names of the rules whose clocks are owned and are not exponential."""
        return [self._chain.actions[rule].rule.name for rule in sorted(self.owned & self._ageing)]

    def _is_one_each(self, rule: int, node: Node) -> bool:
        return _copies(rule, node) in (0, self._count(node.state))

    def enter(self, node: Node) -> None:
        """Check the node that the path has come to. Raises `ModelError` if owners are unclear."""
        for rule in self.owned:
            if not self._is_one_each(rule, node):
                raise self._unclear(rule)
        for rule in self._unowned:
            if self._previous is not None:
                self._note_jump(rule, self._previous, node)
            if rule in self._starts_with_customer and rule in self._ends_with_customer:
                raise self._unclear(rule)
        self._previous = node

    def _note_jump(self, rule: int, before: Node, after: Node) -> None:
        """Does a customer who joins others start one more clock? Does another rule drop one of
        several clocks as it takes a customer?"""
        clocks = _copies(rule, before)
        clocks_after = _copies(rule, after)
        if clocks == clocks_after:
            return
        waiting = self._count(before.state)
        waiting_after = self._count(after.state)
        if 0 < waiting < waiting_after and 0 < clocks < clocks_after:
            self._starts_with_customer.add(rule)
        by_other_rule = self.last_rule != self._chain.actions[rule].rule.name
        if waiting_after < waiting and 0 < clocks_after < clocks and by_other_rule:
            self._ends_with_customer.add(rule)

    def _unclear(self, rule: int) -> ModelError:
        return ModelError(
            f'rule "{self._chain.actions[rule].rule.name}": its clocks start and end with '
            f'customers in "{self._of}", but there is not one for each, so it is not clear whose '
            "they are.\nGive each waiting place a rule of its own, with a copy for each customer "
            "there."
        )


def _copies(rule: int, node: Node) -> int:
    timer = node.clocks.get(rule)
    return timer.copies if timer else 0


def _nodes_near_start(chain: Chain) -> list[Node]:
    """The first nodes of a breadth-first search, with their tables filled in."""
    nodes = [chain.start]
    seen = {chain.start}
    for node in nodes:
        if node.number < 0:
            chain.expand(node)
        for target in node.targets:
            if isinstance(target, Node) and target not in seen and len(nodes) < _SURVEYED:
                seen.add(target)
                nodes.append(target)
    return nodes
