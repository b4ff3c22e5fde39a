"""`waiting_time`, against the oracle's tagged customer."""

import math

import markovspec as ms

from .. import oracle
from ..oracle.customer import takes
from .in_time import can_follow, early_time
from .pictures import drawn
from .registry import check

# The oracle's chain has a state for each place in the queue, so it needs a short one. Patience
# clocks are kept in order of arrival, which takes 2**n states.
TOO_LARGE = "heavy_traffic slow_state rare_flag patience_clocks+infinite general+two_unbounded"


def options_of(case, order):
    """The keywords of `waiting_time`. In a queue, those who are served at once wait 0."""
    return {"of": case.draft.waiting, "order": order, "arrivals": ["arrive"]}


def expected_wait(case, options):
    long_run = case.long_run
    if case.has("patience_clocks"):
        chain = case.listed(case.tops, owned="give_up", takes=takes(options["order"]))
        long_run = oracle.LongRun(chain)
    return oracle.Wait(long_run, **options)


def _ending(case):
    """The rule that ends most waits."""
    return "retry" if case.has("retrials") else "serve"


def _compare_moments(case, found, expected):
    case.agree("mean", found.mean(), expected.mean())
    case.agree("second moment", found.moment(2), expected.second_moment())
    variance = expected.second_moment() - expected.mean() ** 2
    case.agree("variance", found.variance(), variance)
    case.agree("std", found.std(), math.sqrt(variance))


def _in_order(order):
    """Register the check `wait_in_ORDER_order`. If mixed, only the service takes the oldest."""

    def run(case):
        options = options_of(case, {_ending(case): "fifo"} if order == "mixed" else order)
        found = case.call(ms.waiting_time, **options)
        expected = expected_wait(case, options)
        _compare_moments(case, found, expected)
        rule = _ending(case)
        case.agree(f"ended by {rule}", found.probability(rule), expected.probability(rule))
        case.agree(f"given {rule}", found.given(rule).mean(), expected.mean(given=rule))
        case.confirm("report", found.report.error <= 1e-10, f"the error is {found.report.error}")
        case.survives(found, lambda restored: restored.mean())

    run.__name__ = f"wait_in_{order}_order"
    check("waiting_time", without=TOO_LARGE, light=True, cost=4)(run)


for _order in ("random", "fifo", "lifo", "mixed"):
    _in_order(_order)


@check("waiting_time", needs="infinite", without="general two_unbounded patience_clocks", cost=3)
def wait_of_all_who_join(case):
    """Random order needs no places, so the oracle can follow a long queue."""
    found = case.call(ms.waiting_time, of=case.draft.waiting, tol=1e-10)
    _compare_moments(case, found, expected_wait(case, {"of": case.draft.waiting}))


@check("waiting_time", needs="one_state_only", without=TOO_LARGE, light=True, cost=4)
def wait_of_one_stream(case):
    options = options_of(case, "fifo") | {"arrivals": ["extra"]}
    _compare_moments(case, case.call(ms.waiting_time, **options), expected_wait(case, options))


@check("waiting_time", without=f"{TOO_LARGE} general+infinite", light=True, cost=6)
def wait_in_time(case):
    """See `can_follow`."""
    options = options_of(case, case.random.choice(["random", "fifo", "lifo"]))
    found = case.call(ms.waiting_time, **options)
    time = early_time(case)
    case.agree("cdf and sf", found.cdf(time) + found.sf(time), 1)
    if not can_follow(case):
        return
    expected = expected_wait(case, options)
    below = expected.cdf(time)
    case.agree_in_time("cdf", found.cdf(time), below)
    if case.slotted:
        case.agree("pmf", found.pmf(time), below - expected.cdf(time - 1), absolute=1e-14)
    if not case.has("general") and below > expected.cdf(time - 1) + 1e-4:
        case.agree("quantile", found.quantile(below - 1e-13), time, relative=1e-6)


@check("waiting_time", without=f"{TOO_LARGE} general", light=True, cost=20)
def wait_plot(case):
    """With a general clock each point would take a second. A picture has three digits."""
    options = options_of(case, "fifo")
    with drawn(case.call(ms.waiting_time, **options).plot()) as curves:
        ((times, below),) = curves.values()
    case.agree("the curve", below[2], expected_wait(case, options).cdf(times[2]), relative=1e-3)


@check("waiting_time", without=f"{TOO_LARGE} patience_clocks", light=True, cost=6)
def wait_with_a_count(case):
    """`arrive` picks a customer where it finds no room, and the other rule where it takes one."""
    options = {"of": case.draft.waiting, "count": [_ending(case), "arrive"], "order": "random"}
    found = case.call(ms.waiting_time, **options, digits=None if case.has("general") else 17)
    expected = expected_wait(case, options)
    for k in (0, 1):
        case.agree(f"{k} picks", found.count.pmf(k), expected.probability(picks=k))
