"""What a question to the checker of proofs means: which rewards answer it, and how.

The checker can bound two things: the stationary mean of a reward rate, and its mean total until the
chain is stopped. The *subject* of a proof says which is asked, and a question names the result.

- No subject stands for the stationary law. The question is a measure or an expression, which is the
  reward; or it is `throughput(rule)`, whose reward is the rate at which that rule fires.
- `to` and `avoid` stand for a passage, which stops at either. For its `probability` the reward is
  the rate of reaching `to`, and for its `mean` the reward is 1.
- `of` and `idle` stand for the maximum of `of` in the first busy period. `sf(k)` is the probability
  of a passage to `of > k` before that period ends, and `cdf(k)` and `pmf(k)` follow from such.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from fractions import Fraction

from markovspec.language.expressions import Expr, tree
from markovspec.support.questions import read_question, throughput_rule

from .binding import BoundModel
from .bounds import Ends
from .generator import Reward
from .rules import Rules, Stop
from .values import NotProved

Subject = Mapping[str, str]
Bound = Callable[[Stop | None, Reward], Ends]  # gives a proved interval for one reward

# The keys that a subject may have, and the questions about a maximum and about a passage.
SUBJECT_KEYS: tuple[set[str], ...] = (set(), {"to"}, {"to", "avoid"}, {"of", "idle"})
OF_MAXIMUM = ("cdf(k)", "sf(k)", "pmf(k)")
OF_PASSAGE = ("probability", "mean")


def answer(model: BoundModel, subject: Subject, question: str, bound: Bound) -> Ends:
    """A proved interval for the result that `question` names."""
    if "to" in subject:
        return _of_passage(model, subject, question, bound)
    if "of" in subject:
        return _of_maximum(model, subject, question, bound)
    return _of_stationary_law(model, question, bound)


def reward_of(model: BoundModel, question: str) -> Reward:
    """The reward for a measure's name, for "throughput(RULE)", or for an expression."""
    rule = None if question in model.declared.measures else throughput_rule(question)
    if rule is not None:
        return Reward(rules=(model.rule_number(rule),))
    return Reward(model.read(question, "mean"))


def _of_stationary_law(model: BoundModel, question: str, bound: Bound) -> Ends:
    reward = reward_of(model, question)
    ends = bound(None, reward)
    if Rules(model, None).has_untimed_states:
        # The checker's chain also spends time in turns within a slot, and in steps of a batch.
        timed_share = bound(None, Reward(tree.ONE))
        if timed_share.low <= 0:
            raise NotProved("it was not shown that time passes")
        quotients = [end / share for end in ends for share in timed_share]
        ends = Ends(min(quotients), max(quotients))
    return _as_probability(*ends) if tree.is_condition(reward.expr) else ends


def _of_passage(model: BoundModel, subject: Subject, question: str, bound: Bound) -> Ends:
    target = model.read(subject["to"], "to", condition=True)
    avoided = model.read(subject.get("avoid", "False"), "avoid", condition=True)
    stop = Stop(target, avoided)
    if read_question(question, OF_PASSAGE)[0] == "mean":
        return bound(stop, Reward(tree.ONE))
    return _as_probability(*bound(stop, Reward(wins=True)))


def _of_maximum(model: BoundModel, subject: Subject, question: str, bound: Bound) -> Ends:
    form, (argument,) = read_question(question, OF_MAXIMUM)
    quantity = model.read(subject["of"], "of")
    idle = model.read(subject["idle"], "idle", condition=True)
    k = model.read(argument, form)
    if k.op != "num":
        raise NotProved(f"{form} needs a rational number")

    def chance_of_reaching(comparison: str) -> Ends:
        stop = Stop(Expr(comparison, quantity, k), idle=idle)
        return _as_probability(*bound(stop, Reward(wins=True)))

    above = chance_of_reaching("gt")
    if form == "sf":
        return above
    whole = chance_of_reaching("ge") if form == "pmf" else Ends(Fraction(1), Fraction(1))
    return _as_probability(whole.low - above.high, whole.high - above.low)


def _as_probability(low: Fraction, high: Fraction) -> Ends:
    return Ends(max(low, Fraction(0)), min(high, Fraction(1)))
