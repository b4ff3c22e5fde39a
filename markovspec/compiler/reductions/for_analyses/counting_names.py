"""Which parameters of a model count states, as the number c of servers does.

Symbolic work treats them apart from rates and probabilities: they stand for whole numbers, and a
change of their values changes which states and transitions there are.
"""

from __future__ import annotations

from collections.abc import Iterator

from markovspec.core.model import CoreModel, CoreRule
from markovspec.core.source import Source
from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, tree

# The operators whose result jumps from one form to another as their arguments change.
TESTS = (*tree.COMPARISONS, "min", "max", "mod", "floordiv")


def counting_names(model: Source | CoreModel, every_test: bool = False) -> frozenset[str]:
    """The parameters in ranges, starts, jumps, indices and tests of variables, and all those by
    which they are defined.

    Unless `every_test`, a test such as n * mu < cap does not count: it compares rates.
    """
    counts = [end for variable in model.variables for end in variable.ends]
    counts += model.start.values()
    for rule in model.rules:
        counts += _counts_in(rule, set(model.names) | rule.indices, every_test)
    names: set[str] = set()
    pending = [name for count in counts for name in count.names]
    while pending:
        name = pending.pop()
        if name in model.parameters and name not in names:
            names.add(name)
            for entry in tree.entries(model.parameters[name]):
                pending += entry.names
    return frozenset(names)


def _counts_in(rule: Rule | CoreRule, variables: set[str], every_test: bool) -> Iterator[Expr]:
    """The parts of a rule that count states. `variables` include its indices."""
    yield from (value for _, value in rule.do)
    yield from (end for index in rule.each for end in index.ends)
    parts = [rule.when, rule.rate]
    if isinstance(rule, Rule):
        parts += filter(None, [rule.pause])
        yield from filter(None, [rule.copies])
    for node in (node for part in parts for node in part.walk()):
        if node.op == "index":
            yield from node.args
        elif node.op == "binomial":
            yield node.args[1]  # the number of trials
        elif node.op in TESTS and node.names & variables:
            is_count = every_test or not _compares_rates(node, variables)
            if is_count:
                yield node


def _compares_rates(test: Expr, variables: set[str]) -> bool:
    """Does the test hold a product of a variable and a parameter?"""
    products = (node for node in test.walk() if node.op in ("mul", "div", "pow"))
    return any(node.names & variables and node.names - variables for node in products)
