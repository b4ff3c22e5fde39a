"""`transient`, `first_passage` and `max_level`."""

import math

import numpy as np

import markovspec as ms

from .. import oracle
from .pictures import drawn
from .registry import check

RANDOM_START = [(0.25, {"n": 1}), (0.75, {"n": 3})]

# With a general clock, the oracle inverts a transform that it has only for some laws, on a short
# queue. The chain must stay below this level until the time that is asked about.
INVERTED_TOP = 16


def can_follow(case):
    """Has the oracle the distributions in time of this model?"""
    is_large = case.has("two_unbounded", "endless", "patience_clocks") and case.unbounded
    return not (case.has("general") and (case.has("integrated", "general_arrivals") or is_large))


def early_time(case):
    """A time that is well away from the kinks of the laws, which lie at 1, 1/mu, 2, 3, ..."""
    if case.has("uniform") and case.has("law_reads_state"):
        return 0.3  # the shortest service may take 0.51
    return 3 if case.slotted else 0.5 if case.has("general") else 1.3


def _chain_in_time(case, start):
    if case.has("general"):
        return case.listed(dict.fromkeys(case.unbounded, INVERTED_TOP), start)
    return case.chain_from(start) if start else case.chain


def _compare_course(case, course, start):
    if not can_follow(case):
        return
    chain = _chain_in_time(case, start)
    for k, time in enumerate(course.times):
        expected = oracle.Transient(chain, float(time))
        for name, means in course.measures.items():
            if name != "tired":  # too small for the oracle's absolute error
                case.agree_in_time(f"{name} at {time}", means[k], expected.mean(name))
        case.agree_in_time("n > 1", course.probability("n > 1")[k], expected.mean("n > 1"))
        for reward in ("n", "throughput(serve)", "throughput(arrive)"):
            total = course.accumulated(reward)[k]
            case.agree_in_time(f"accumulated({reward})", total, expected.accumulated(reward))


def _times(case):
    return (
        [early_time(case)]
        if case.has("general")
        else [early_time(case), 8, 130 if case.slotted else 40]
    )


@check("transient", without="general", cost=3)
def transient(case):
    """With a general clock, each of these many questions would take a second."""
    course = case.call(ms.transient, times=_times(case))
    rewards = course.accumulated("n")  # first, while the package has listed the fewest states
    _compare_course(case, course, None)
    case.agree("accumulated, again", course.accumulated("n")[0], rewards[0])
    case.agree("accumulated time", course.accumulated("1")[-1], course.times[-1])
    sizes = course.distribution("n")
    case.agree("pmf and cdf", sizes.cdf(1)[-1], sizes.pmf(0)[-1] + sizes.pmf(1)[-1])
    case.agree("sf", sizes.sf(1)[-1], course.probability("n > 1")[-1])
    case.agree("mean", sizes.mean()[-1], course.mean("n")[-1])
    second = sizes.variance()[-1] + sizes.mean()[-1] ** 2
    case.agree("variance", second, course.mean("n**2")[-1])
    case.agree("std", sizes.std()[-1] ** 2, sizes.variance()[-1])
    median = sizes.quantile(0.5)[-1]
    case.confirm("quantile", sizes.cdf(median - 1)[-1] < 0.5 <= sizes.cdf(median)[-1])
    case.confirm("report", course.report.error <= 1e-10, f"the error is {course.report.error}")
    case.survives(course, lambda restored: restored.mean("n")[-1])


@check("transient", light=True, cost=8)
def transient_briefly(case):
    time = early_time(case)
    course = case.call(ms.transient, times=[time], tol=1e-10)
    if can_follow(case):
        expected = oracle.Transient(_chain_in_time(case, None), time)
        case.agree_in_time("the mean", course.mean("n")[0], expected.mean("n"))
        case.agree_in_time("the total", course.accumulated("n")[0], expected.accumulated("n"))
    else:
        case.agree("accumulated time", course.accumulated("1")[0], time)


@check("transient", without="general+infinite", cost=12)
def transient_from_a_random_start(case):
    course = case.call(ms.transient, times=_times(case), start=RANDOM_START)
    _compare_course(case, course, RANDOM_START)
    case.agree("accumulated time", course.accumulated("1")[-1], course.times[-1])


@check("transient", without="general", cost=6)
def transient_digits(case):
    """With a general clock, more digits take minutes."""
    _compare_course(case, case.call(ms.transient, times=[early_time(case)], digits=18), None)


@check("transient", without="slots general+infinite", cost=12)
def accumulated_has_the_mean_as_its_slope(case):
    """By a central difference of fourth order. In slots the oracle's sums say the same."""
    step = 0.02
    middle = early_time(case)
    course = case.call(ms.transient, times=middle + step * np.arange(-2, 3), tol=1e-9)
    slope = course.accumulated("n + 1") @ np.array([1, -8, 0, 8, -1]) / (12 * step)
    case.agree("the slope", slope, course.mean("n + 1")[2], relative=1e-6)


@check("transient", without="overload", light=True, cost=12)
def transient_from_the_long_run(case):
    """From the stationary law, with the ages of the clocks, nothing changes."""
    time = early_time(case)
    course = case.call(ms.transient, times=[time], start=case.call(ms.stationary))
    case.agree("the mean", course.mean("n")[0], case.long_run.mean("n"))
    served = course.accumulated("throughput(serve)")[0]
    case.agree("the services", served, time * case.long_run.throughput("serve"))


@check("transient", without="overload general slots", cost=3)
def transient_from_a_firing(case):
    """The oracle's `after` keeps no ages, and in slots it lies in the middle of a slot."""
    course = case.call(ms.transient, times=[2], start=case.call(ms.stationary).after("arrive"))
    expected = oracle.Transient(case.chain, 2, case.long_run.after("arrive").weights)
    case.agree("the mean", course.mean("n")[0], expected.mean("n"))


@check("transient", without="overload slow_state heavy_traffic general slots+second_clock", cost=4)
def a_long_transient_is_stationary(case):
    """Not for the models that settle slowly or are periodic, nor those whose times are costly."""
    course = case.call(ms.transient, times=[3000])
    case.agree("the mean", course.mean("n")[0], case.long_run.mean("n"))


@check("transient", without="general", cost=12)
def transient_plot(case):
    """With a general clock each point would take a second."""
    with drawn(case.call(ms.transient, times=[2, 3]).plot()) as curves:
        times, sizes = curves["size"]
    case.agree("the curve", sizes[-1], oracle.Transient(case.chain, times[-1]).mean("n"))


def _passage(case, to, avoid="false", start=None):
    chain = case.chain_from(start) if start else case.chain
    return oracle.Passage(chain, chain.holds(to), chain.holds(avoid) & ~chain.holds(to))


def _compare_passage(case, found, expected):
    case.agree("probability", found.probability, 1)
    case.agree("mean", found.mean(), expected.mean())
    case.agree("second moment", found.moment(2), expected.second_moment())
    for reward in ("n", "throughput(serve)"):
        case.agree(
            f"accumulated({reward})", found.accumulated(reward), expected.accumulated(reward)
        )


@check("first_passage", cost=2)
def passage_up(case):
    found = case.call(ms.first_passage, to="n >= 3")
    expected = _passage(case, "n >= 3")
    _compare_passage(case, found, expected)
    case.confirm("report", found.report.error <= 1e-10, f"the error is {found.report.error}")
    case.survives(found, lambda restored: restored.mean())


@check("first_passage", without="overload", cost=2)
def passage_down(case):
    """The oracle's last level would send back the paths that an unstable queue loses."""
    found = case.call(ms.first_passage, to="n == 0", start=RANDOM_START)
    _compare_passage(case, found, _passage(case, "n == 0", start=RANDOM_START))


@check("first_passage", cost=4)
def passage_digits(case):
    found = case.call(ms.first_passage, to="n >= 3", digits=20)
    case.agree("mean", found.mean(), _passage(case, "n >= 3").mean())


@check("first_passage", cost=2)
def passage_with_taboo(case):
    to = "n >= 12" if case.unbounded else "n == K"
    found = case.call(ms.first_passage, to=to, avoid="n == 0", start={"n": 2}, tol=1e-10)
    expected = _passage(case, to, "n == 0", {"n": 2})
    case.agree("probability", found.probability, expected.probability)
    case.agree("mean", found.mean(), math.inf)
    given = expected.mean() / expected.probability
    case.agree("conditional mean", found.mean(conditional=True), given)
    case.survives(found, lambda restored: restored.probability)


@check("first_passage", without="integrated general_arrivals general+two_unbounded", cost=4)
def passage_in_time(case):
    """See `can_follow`."""
    found = case.call(ms.first_passage, to="n >= 3", start={"n": 1})
    expected = _passage(case, "n >= 3", start={"n": 1})
    time = early_time(case) + 3 * (not case.has("general"))
    below = expected.cdf(time)
    case.agree_in_time("cdf", found.cdf(time), below)
    case.agree_in_time("sf", found.sf(time), 1 - below)
    if case.slotted:
        case.agree("pmf", found.pmf(time), below - expected.cdf(time - 1), absolute=1e-15)
    if not case.has("general") and below > expected.cdf(time - 1):
        case.agree("quantile", found.quantile(below * (1 - 1e-11)), time, relative=1e-8)


def _compare_maximum(case, found, expected):
    for k in (2, 12) if case.unbounded else (2,):
        case.agree(f"sf({k})", found.sf(k), expected.sf(k))
        case.agree(f"cdf({k})", found.cdf(k), expected.cdf(k))
    case.agree("pmf", found.pmf(2), expected.cdf(2) - expected.cdf(1), absolute=1e-14)


@check("max_level", cost=2)
def maximum(case):
    """Of a busy period that lasts from leaving the start until the return to it."""
    found = case.call(ms.max_level, of="n")
    expected = oracle.Maximum(case.chain, "n", case.at_home())
    _compare_maximum(case, found, expected)
    if not case.unbounded:
        above = [expected.sf(k) for k in range(case.number("K"))]
        mean = sum(above)
        variance = sum((2 * k + 1) * p for k, p in enumerate(above)) - mean**2
        case.agree("mean", found.mean(), mean)
        case.agree("variance", found.variance(), variance, absolute=1e-13)
        case.agree("std", found.std() ** 2, variance, absolute=1e-13)
        case.agree("quantile", found.quantile(0.8371), sum(p > 1 - 0.8371 for p in above))
        masses = -np.diff([1, *above, 0])
        case.confirm("modes", masses.argmax() in found.modes())
    case.confirm("report", found.report.error <= 1e-10, f"the error is {found.report.error}")
    case.survives(found, lambda restored: restored.cdf(2))


@check("max_level", without="overload vacations general+retrials", cost=2)
def maximum_in_the_long_run(case):
    """The oracle needs a long run in which no general clock has an age when a period begins."""
    found = case.call(ms.max_level, of="n", idle="n == 0", tol=1e-10)
    _compare_maximum(case, found, oracle.Maximum(case.chain, "n", "n == 0", in_long_run=True))


@check("max_level", without="overload", cost=12)
def maximum_plot(case):
    """An unstable queue has no largest maximum at which to end the picture."""
    found = case.call(ms.max_level, of="n", idle="n == 0", start={"n": 1})
    with drawn(found.plot(log=True)) as curves:
        ((levels, masses),) = curves.values()
    expected = oracle.Maximum(case.chain_from({"n": 1}), "n", "n == 0")
    case.agree("the first mass", masses[list(levels).index(1)], expected.cdf(1))


@check("max_level", without="general+two_unbounded", cost=4)
def maximum_from_a_start(case):
    """With many digits, which take minutes for a general clock in two dimensions."""
    found = case.call(ms.max_level, of="n", idle="n == 0", start={"n": 1}, digits=17)
    _compare_maximum(case, found, oracle.Maximum(case.chain_from({"n": 1}), "n", "n == 0"))
