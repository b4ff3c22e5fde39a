"""A model in which, very rarely, one customer who begins to wait is tagged.

The tag is a variable. It is 1 from then on, turns to 2 at a tiny rate, and returns to 0 when the
customer is taken, which is at random. If customers join at the rate a and wait W, then to first
order in the two small numbers r, the tag is 1 with probability r a E[W], and 2 with r^2 a E[W^2] /
2. So a stationary method gives both moments, from the blocks and without listing the states.
"""

from dataclasses import replace

from markovspec.language.declaration import Declaration, Range, Rule
from markovspec.language.expressions import Expr, Number, tree
from markovspec.language.instance import Instance

from .reduction import Reduction, after_jump, assigning, formula


def change_of(count: Expr, rule: Rule) -> Expr | None:
    """By how much a rule changes a count; None if it leaves its variables alone."""
    moved = after_jump(count, rule)
    return None if moved == count else tree.minus(moved, count)


def with_rare_tag(instance: Instance, count: Expr, rare: Number) -> tuple[Declaration, Expr]:
    """The model, and the tag."""
    reduction, r = Reduction(instance), tree.num(rare)
    tag, hit = reduction.variable("tag", tree.num(2)), tree.name(reduction.name("hit"))
    for number, rule in enumerate(reduction.rules):
        if (d := change_of(count, rule)) is not None and not rule.complaint:
            parts = {"tag": tag, "hit": hit, "d": d, "w": count, "r": r}
            share = formula(
                "(r * max(d, 0) if hit else 1 - r * max(d, 0)) if tag == 0 else "
                "(max(-d, 0) if hit else max(w, 1) - max(-d, 0)) / max(w, 1)",
                **parts,
            )
            each = (Range(hit.value, tree.ZERO, tree.ONE), *rule.each)
            rule = replace(rule, rate=tree.times(rule.rate, share), each=each)
            reduction.rules[number] = assigning(
                rule, {tag: formula("(tag == 0) if hit else tag", **parts)}
            )
    aging = Rule(reduction.name("age"), formula("x == 1", x=tag), r, ((tag.value, tree.num(2)),))
    reduction.rules.append(aging)
    return reduction.result(), tag
