"""Waits of customers who each have a clock of their own."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import markovspec as ms
from conftest import clock, close, declare, rule

LINE = {"of": "max(n - 3, 0)", "arrivals": ["arrive"]}


def desk(patience, copies="n - 3"):
    rules = {
        "arrive": rule("4", "n += 1"),
        "serve": rule("min(n, 3)", "n -= 1"),
        "leave": clock(patience, "n -= 1", "n > 3", copies=copies),
    }
    return declare({"n": "0.."}, rules)


def in_order_of_arrival(survival, capped_mean):
    """The mean wait and the share who leave in the M/M/3+G queue (Baccelli and Hebuterne).

    The offered wait has a density in proportion to exp(4 E[min(patience, x)] - 3 x).
    """

    def integral(weight):
        density = lambda x: 4 * math.exp(4 * capped_mean(x) - 3 * x)  # noqa: E731
        return scipy.integrate.quad(lambda x: weight(x) * density(x), 0, 40, points=[1])[0]

    total = (1 + 4 + 8) / 8 + integral(lambda x: 1)
    return integral(capped_mean) / total, integral(lambda x: 1 - survival(x)) / total


@pytest.mark.parametrize("order", ["fifo", {"serve": "fifo"}], ids=["all", "serve"])
@pytest.mark.parametrize(
    ("law", "survival", "capped_mean"),
    [
        (
            "erlang(2, 2)",
            lambda x: (1 + 2 * x) * math.exp(-2 * x),
            lambda x: 1 - (1 + x) * math.exp(-2 * x),
        ),
        ("deterministic(1)", lambda x: x < 1, lambda x: min(x, 1)),
    ],
    ids=["erlang", "fixed"],
)
def test_simulated_patience_in_order_of_arrival(law, survival, capped_mean, order):
    run = ms.simulate(desk(law), events=60_000, confidence=0.999, wait=LINE | {"order": order})
    mean, leaving = in_order_of_arrival(survival, capped_mean)
    assert mean in run.wait.mean() and run.wait.mean().high < 1.12 * mean
    assert leaving in run.wait.probability("leave")
    assert "keeps its own clock" in run.notes[0]


def test_ageing_patience_in_order_of_arrival_is_refused():
    for order in ("fifo", {"serve": "lifo"}):
        with pytest.raises(ms.ModelError, match="Use simulate"):
            ms.waiting_time(desk("erlang(2, 2)"), **LINE, order=order)


def test_exponential_patience_takes_its_owner_whatever_the_order():
    wait = ms.waiting_time(desk("exponential(1)"), **LINE, order="fifo")
    mean, leaving = in_order_of_arrival(lambda x: math.exp(-x), lambda x: -math.expm1(-x))
    close(wait.mean(), mean, 1e-8)
    close(wait.probability("leave"), leaving, 1e-8)
    # The number present is Poisson. One who finds k in line is served with the chance 3 / (k + 4).
    found = scipy.stats.poisson(4).pmf(np.arange(3, 60))
    stays = [sum(1 / (3 + j) for j in range(1, k + 2)) * 3 / (k + 4) for k in range(57)]
    close(wait.given("serve").mean() * wait.probability("serve"), found @ stays)


def test_each_of_infinitely_many_servers_keeps_its_own_time():
    rules = {
        "come": rule("1", "n += 1"),
        "go": clock("erlang(2, 3)", "n -= 1", "n > 0", copies="n"),
    }
    stay = ms.waiting_time(declare({"n": "0.."}, rules), of="n", order="fifo")
    close(stay.variance(), 2 / 9)
    close(stay.sf(2), 7 * math.exp(-6))


def test_patience_against_departures_at_random():
    """Each customer is taken at the rate 1, so the wait is the least of that time and its own."""
    rules = {
        "come": rule("0.5 * binomial(k - 1, 1, 0.5)", "n += k", "n < 4", each="k in 1..2"),
        "take": rule("n", "n -= 1"),
        "ask": rule("2 * n", ""),
        "leave": clock("hyperexponential([0.5, 0.5], [1, 3])", "n -= 1", "n > 0", copies="n"),
    }
    wait = ms.waiting_time(declare({"n": "0..5"}, rules), of="n", count="ask")
    close(wait.sf(1), (math.exp(-2) + math.exp(-4)) / 2)
    close(wait.probability("leave"), (1 / 2 + 3 / 4) / 2)
    close(wait.count.pmf(0), (2 / 4 + 4 / 6) / 2)


def test_retrial_clocks_that_start_anew_after_a_failure():
    """Each retrial succeeds with probability 1/2, so their number is geometric."""
    retry = clock("erlang(2, 4)", "n -= k", "n > 0", copies="n", each="k in 0..1", weight="1/2")
    model = declare({"n": "0..5"}, {"come": rule("2", "n += 1", "n < 5"), "retry": retry})
    options = {"of": "n", "count": "retry"}
    wait = ms.waiting_time(model, **options)
    close(wait.count.pmf(3), 1 / 8)
    close(wait.variance(), 2 / 8 + 2 / 4)
    seen = ms.simulate(model, events=30_000, confidence=0.999, wait=options).wait
    assert 1 / 8 in seen.count.pmf(3) and wait.sf(0.25) in seen.sf(0.25)


def test_clocks_for_only_some_of_the_customers_are_refused():
    model = desk("erlang(2, 2)", copies="min(n - 3, 3)")
    with pytest.raises(ms.ModelError, match="not clear whose"):
        ms.waiting_time(model, **LINE)
    with pytest.raises(ms.ModelError, match="not clear whose"):
        ms.simulate(model, events=10_000, wait=LINE)


def test_the_clocks_of_servers_belong_to_no_one_in_the_line():
    rules = {
        "arrive": rule("0.5", "n += k", each="k in 1..3"),
        "serve": clock("erlang(2, 4)", "n -= 1", "n > 0", copies="min(n, 3)"),
    }
    model = declare({"n": "0.."}, rules)
    options = {"of": "max(n - 3, 0)", "order": "fifo"}
    run = ms.simulate(model, events=40_000, confidence=0.999, wait=options)
    assert ms.waiting_time(model, **options).sf(0.5) in run.wait.sf(0.5)
    assert not run.notes


def test_two_ageing_clocks_for_each_customer():
    """The wait is the lesser of two independent times. Counts by phase would mix them up."""
    rules = {
        "come": rule("2", "n += 1", "n < 4"),
        "one": clock("erlang(2, 1)", "n -= 1", "n > 0", copies="n"),
        "other": clock("erlang(2, 1)", "n -= 1", "n > 0", copies="n"),
    }
    model = declare({"n": "0..4"}, rules)
    with pytest.raises(ms.ModelError, match="Use simulate"):
        ms.waiting_time(model, of="n")
    run = ms.simulate(model, events=20_000, confidence=0.999, wait="n")
    assert 9 * math.exp(-4) in run.wait.sf(2) and "keeps its own clock" in run.notes[0]
