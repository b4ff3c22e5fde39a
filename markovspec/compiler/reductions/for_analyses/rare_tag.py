"""Rewrites a model so that, very rarely, one customer who begins to wait is tagged.

This is for a waiting place that is served in random order, such as an orbit. The tag is one more
variable. While it is 0, each customer who joins gets it with a tiny probability r, and it becomes
1. It turns from 1 to 2 at the tiny rate r. It returns to 0 when its customer is taken, which
happens with probability d / w when d of the w waiting customers are taken.

If customers join at the rate a and wait for a time W, then by Little's law, to first order in r,

    P(tag = 1) = r a E[W],        P(tag = 2) = r^2 a E[W^2] / 2.

So any stationary method gives both moments, from the blocks and without listing the states.
"""

from dataclasses import replace

from markovspec.core.model import CoreInstance, CoreModel
from markovspec.language.expressions import Expr, Number, tree
from markovspec.language.jumps import GuardedJump, Range

from ..reduction import DraftRule, Reduction, after_jump, assigning, formula

# Each rule gets two outcomes. In that with `hit`, the tag is given out, or its customer is taken.
_SHARE_OF_OUTCOME = (
    "(rare * max(change, 0) if hit else 1 - rare * max(change, 0)) if tag == 0 else "
    "(max(-change, 0) if hit else max(count, 1) - max(-change, 0)) / max(count, 1)"
)


def change_of(count: Expr, rule: GuardedJump) -> Expr | None:
    """By how much a rule changes a count; None if it leaves the count's variables alone."""
    afterwards = after_jump(count, rule)
    return None if afterwards == count else tree.minus(afterwards, count)


def with_outcomes(rule: DraftRule, tag: Expr, hit: Expr, share: Expr) -> DraftRule:
    """The rule as a family over `hit` in 0..1, with `share` of its rate. A hit flips the tag."""
    each = (Range(hit.value, tree.ZERO, tree.ONE), *rule.each)
    family = replace(rule, rate=tree.times(rule.rate, share), each=each)
    return assigning(family, {tag: formula("(tag == 0) if hit else tag", tag=tag, hit=hit)})


def with_rare_tag(instance: CoreInstance, count: Expr, rare: Number) -> tuple[CoreModel, Expr]:
    """The model with a tag among the customers that `count` counts, and the tag's variable."""
    reduction = Reduction(instance)
    tag = reduction.variable("tag", tree.num(2))
    hit = tree.name(reduction.name("hit"))
    for number, rule in enumerate(reduction.rules):
        change = change_of(count, rule)
        if change is None or rule.complaint:
            continue
        share = formula(
            _SHARE_OF_OUTCOME, tag=tag, hit=hit, change=change, count=count, rare=tree.num(rare)
        )
        reduction.rules[number] = with_outcomes(rule, tag, hit, share)
    is_young = formula("tag == 1", tag=tag)
    ageing = DraftRule(reduction.name("age"), is_young, tree.num(rare), ((tag.value, tree.num(2)),))
    reduction.rules.append(ageing)
    return reduction.result(), tag
