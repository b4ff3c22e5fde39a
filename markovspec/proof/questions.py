"""What a question means: the rewards whose bounds answer it, and how they are combined."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from fractions import Fraction

from markovspec.language.expressions import Expr, tree
from markovspec.language.instance import Instance
from markovspec.support.questions import read_question, throughput_rule

from .bounds import Ends, Reward
from .rules import Rules, Stop
from .values import NotProved

Bound = Callable[[Stop | None, Reward], Ends]
MAXIMUM, PASSAGE = ("cdf(k)", "sf(k)", "pmf(k)"), ("probability", "mean")


def answer(instance: Instance, subject: Mapping[str, str], question: str, bound: Bound) -> Ends:
    """`subject` holds `to` and `avoid` for a passage, `of` and `idle` for the maximum in the first
    busy period from the start, and nothing for the stationary law."""
    if "to" in subject:
        ends = (instance.read(subject.get(k, "False"), k, condition=True) for k in ("to", "avoid"))
        stop = Stop(next(ends), next(ends))
        if read_question(question, PASSAGE)[0] == "mean":
            return bound(stop, Reward(tree.ONE))
        return _clipped(*bound(stop, Reward(wins=True)))
    if "of" in subject:
        return _maximum(instance, subject, question, bound)
    reward = reward_of(instance, question)
    low, high = bound(None, reward)
    if Rules(instance, None).has_instants:
        shares = bound(None, Reward(tree.ONE))  # of the states in which time passes
        if shares[0] <= 0:
            raise NotProved("it was not shown that time passes")
        low, high = min(low / x for x in shares), max(high / x for x in shares)
    return _clipped(low, high) if tree.is_condition(reward.expr) else (low, high)


def reward_of(instance: Instance, question: str) -> Reward:
    """The mean of an expression, or "throughput(RULE)"."""
    if (rule := throughput_rule(question)) is not None:
        return Reward(rules=tuple(instance.rules_named(rule)))
    return Reward(instance.read(instance.declared.measures.get(question, question), "mean"))


def _maximum(instance: Instance, subject: Mapping[str, str], question: str, bound: Bound) -> Ends:
    form, [argument] = read_question(question, MAXIMUM)
    of, k = instance.read(subject["of"], "of"), instance.read(argument, form)
    if k.op != "num":
        raise NotProved(f"{form} needs a rational number")

    def passes(comparison: str) -> Ends:
        idle = instance.read(subject["idle"], "idle", condition=True)
        return _clipped(*bound(Stop(Expr(comparison, of, k), idle=idle), Reward(wins=True)))

    low, high = passes("gt")
    if form == "sf":
        return low, high
    least, most = passes("ge") if form == "pmf" else (1, 1)
    return _clipped(least - high, most - low)


def _clipped(low: Fraction, high: Fraction) -> Ends:
    return max(low, Fraction(0)), min(high, Fraction(1))
