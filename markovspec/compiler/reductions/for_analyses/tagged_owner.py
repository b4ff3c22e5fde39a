"""Rewrites a model so that one tagged customer keeps a clock of its own.

A rule with `copies` may give each waiting customer a clock, such as a patience or a retrial time.
The compiler only counts those clocks by phase, so it cannot tell whose clock is in which. To follow
one customer, the rules get a variable `tag`:

- While it is 0, a customer who joins sets it to 1, with a probability r so tiny that the model is
  as good as unchanged, and the tagged customers are typical ones.
- While it is 1, that customer's clock is a rule by itself, and the other clocks are one copy fewer.
- It returns to 0 when the customer leaves: by its own clock, or as one of d among w customers whom
  another rule takes at random, which has the probability d / w.

The time from tag = 1 to tag = 0 is then the wait, up to a relative error of the order of r.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from markovspec.core.source import Source
from markovspec.language.binding import bind_law
from markovspec.language.expressions import Expr, Number, tree

from ..reduction import DraftRule, Reduction, assigning, choice, clock_guard, formula
from .rare_tag import change_of, with_outcomes

# The share of a rule's rate in which the tag is given out, or its customer is one of `taken` among
# `among`. The tag is so rare that giving it out need not lessen the other outcome.
_SHARE_OF_OUTCOME = (
    "(rare * max(change, 0) if hit else 1) if tag == 0 else "
    "(max(taken, 0) if hit else max(among, 1) - max(taken, 0)) / max(among, 1)"
)


class CopiedClock(NamedTuple):
    """A rule with several clocks."""

    rule: str
    number: Expr  # of its clocks in a state, running or paused
    is_exponential: bool  # with one rate for all


class TaggedSource(NamedTuple):
    source: Source
    tag: str  # the variable that is 1 while the tagged customer waits
    tagged_rules: dict[str, str]  # for each rule with customers' clocks, that of the tagged one's


def related_copies(source: Source, count: Expr) -> list[CopiedClock]:
    """The rules whose number of clocks depends on a variable of the expression `count`."""
    rules = [rule for rule in source.rules if rule.copies and rule.copies.names & count.names]
    if not rules:
        return []
    reduction = Reduction(source)
    related = []
    for rule in rules:
        assert rule.copies is not None
        number = reduction.bound(choice(clock_guard(reduction, rule), rule.copies, tree.ZERO))
        law = bind_law(rule.after, reduction.constants)
        related.append(CopiedClock(rule.name, number, not law.names and law.phase_count == 1))
    return related


def with_tagged_owner(
    source: Source, count: Expr, owned: frozenset[str], rare: Number
) -> TaggedSource:
    """The model with a tag among the customers that `count` counts. They own the clocks of the
    rules `owned`, and are tagged with the probability `rare`."""
    reduction = Reduction(source)
    tag = reduction.variable("tag", tree.ONE)
    hit = tree.name(reduction.name("hit"))
    tagged_rules = {name: reduction.name(f"{name}_tagged") for name in sorted(owned)}

    def for_tagged_customer(rule: DraftRule, change: Expr, copies: Expr) -> DraftRule:
        """The one clock of the tagged customer, who leaves if the rule takes anyone."""
        runs = tree.both(formula("tag == 1 and copies > 0", tag=tag, copies=copies), rule.when)
        single = replace(rule, name=tagged_rules[rule.name], when=runs, copies=None)
        return assigning(single, {tag: formula("1 if change >= 0 else 0", change=change)})

    def with_tagging(rule: DraftRule, change: Expr) -> DraftRule:
        """A rule that may bring the tagged customer, or take that customer by chance."""
        owner = int(rule.name in owned)  # who is taken for sure, and is not the tagged customer
        share = formula(
            _SHARE_OF_OUTCOME,
            tag=tag,
            hit=hit,
            rare=tree.num(rare),
            change=change,
            taken=formula("-change - owner", change=change, owner=owner),
            among=formula("count - owner", count=count, owner=owner),
        )
        return with_outcomes(rule, tag, hit, share)

    rules = []
    for written in reduction.rules:
        also_restarted = [tagged_rules[name] for name in written.restart if name in owned]
        rule = replace(written, restart=(*written.restart, *also_restarted))
        change = change_of(count, rule)
        if rule.name in owned and rule.copies is not None:
            rules.append(for_tagged_customer(rule, change or tree.ZERO, rule.copies))
            rule = replace(rule, copies=formula("max(all - tag, 0)", all=rule.copies, tag=tag))
        rules.append(rule if change is None else with_tagging(rule, change))
    variables = reduction.model.variables
    tagged = replace(source, variables=variables, start=reduction.model.start, rules=tuple(rules))
    return TaggedSource(tagged, tag.value, tagged_rules)
