"""Distributions in time under general clocks, accumulated rewards, and random starts."""

import math
import pickle

import matplotlib.pyplot
import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import markovspec as ms
from conftest import clock, close, rule
from models import named

UNIT = ms.Model(
    {},
    {"down": "0..1"},
    rules={"fail": rule("1", "down = 1", "down == 0"), "mend": rule("4", "down = 0", "down == 1")},
)
LAWS = {
    "gamma(0.5, 0.5)": scipy.stats.gamma(0.5, scale=2),
    "uniform(0.5, 2)": scipy.stats.uniform(0.5, 1.5),
    "weibull(1.5, 1)": scipy.stats.weibull_min(1.5),
    "lognormal(0, 0.5)": scipy.stats.lognorm(0.5),
    "pareto(3, 0.4)": scipy.stats.pareto(3, scale=0.4),
}


@pytest.mark.parametrize("law", LAWS)
def test_a_clock_against_one_event(law):
    rules = {"ring": clock(law, "s = 1", "s == 0"), "stop": rule("0.3", "s = 2", "s == 0")}
    model, own = ms.Model({}, {"s": "0..2"}, rules=rules), LAWS[law]
    close(ms.first_passage(model, to="s > 0").sf(1.3), own.sf(1.3) * math.exp(-0.39))
    survives = scipy.integrate.quad(
        lambda t: own.sf(t) * math.exp(-0.3 * t), 0, 1.3, points=[0.4, 0.5], epsrel=1e-13, epsabs=0
    )[0]
    course = ms.transient(model, times=[0, 1.3])
    close(course.probability("s == 2")[1], 0.3 * survives)
    assert course.accumulated("s == 0")[0] == 0
    close(course.accumulated("s == 0")[1], survives)


def test_the_busy_period_of_md1_has_borels_law():
    busy = ms.first_passage(named("mg1", serve="deterministic(1)"), to="n == 0", start={"n": 1})
    borel = np.cumsum(
        [math.exp(-0.7 * k) * (0.7 * k) ** (k - 1) / math.factorial(k) for k in range(1, 9)]
    )
    for time in (1, 2.5, 2.9, 3, 8):
        close(busy.cdf(time), borel[int(time) - 1])
    close(busy.quantile(0.9), 1 + int(np.argmax(borel >= 0.9)))


def test_the_busy_period_of_a_retrial_queue():
    """Its mean follows from the probability that the system is empty."""
    model = named("mg1_retrial", serve="gamma(1.5, 1.5)")
    busy = ms.first_passage(
        model, {"lambda": 0.3, "theta": 2}, to="n == 0 and j == 0", start={"j": 1}
    )
    k = lambda u: (1 + 0.2 * (1 - u)) ** -1.5  # noqa: E731
    growth = mpmath.exp(
        0.15 * mpmath.quad(lambda u: (1 - k(u)) / (k(u) - u), [0, 1], method="gauss-legendre")
    )
    close(busy.mean(), float(growth / 0.7 - 1) / 0.3)
    close(busy.cdf(busy.quantile(0.8)), 0.8)


def test_arrivals_at_fixed_distances_keep_their_rhythm():
    rules = {"arrive": clock("deterministic(1)", "n += 1"), "serve": rule("n", "n -= 1")}
    course = ms.transient(ms.Model({}, {"n": "0.."}, rules=rules), times=[0.5, 3, 20.25])
    for time, mean in zip(course.times, course.mean("n"), strict=True):
        close(mean, sum(math.exp(k - time) for k in range(1, int(time) + 1)))
    assert np.allclose(course.accumulated("throughput(arrive)"), [0, 3, 20], rtol=1e-10)


def test_too_near_a_kink_is_an_error(limit):
    limit("work", 5e8)
    rules = {"ring": clock("pareto(3, 1)", "s += 1", "s < 2")}  # it starts anew at a random time
    model = ms.Model({}, {"s": "0..2"}, rules=rules)
    with pytest.raises(ms.AccuracyError, match="kink"):
        ms.first_passage(model, to="s == 2").cdf(2.001)


def test_accumulated_rewards():
    course = ms.transient(UNIT, times=[0, 10, 1e6])
    down = course.accumulated("down")
    assert down[0] == 0
    close(down[1], 1.96)
    close(down[2], 2e5 - 0.04)
    close(course.accumulated("throughput(fail)")[1], 8.04)
    close(course.accumulated("3 * down - 1")[1], -4.12)
    with mpmath.workdps(40):
        found = ms.transient(UNIT, times=1, digits=30).accumulated("down")[0]
        assert abs(found - (4 + mpmath.exp(-5)) / 25) < 1e-30
    endless = ms.Model(
        {}, {"n": "0.."}, rules={"come": rule("3", "n += 1"), "go": rule("n", "n -= 1")}
    )
    close(ms.transient(endless, times=50).accumulated("n")[0], 147)


def test_rewards_in_slots():
    rules = {"flip": {"probability": 1, "do": "x = 1 - x"}}
    course = ms.transient(
        ms.Model({}, {"x": "0..1"}, rules=rules, time="discrete"), times=[1, 2, 5]
    )
    assert np.allclose(course.accumulated("x"), [0, 1, 2], rtol=1e-11)
    assert np.allclose(course.accumulated("throughput(flip)"), [1, 2, 5], rtol=1e-11)


def test_rewards_up_to_a_passage():
    busy = ms.first_passage(named("mg1", serve="deterministic(1)"), to="n == 0", start={"n": 1})
    close(busy.accumulated("throughput(serve)"), 1 / 0.3)
    close(busy.accumulated("n"), (0.7 + 0.49 / 0.6) / 0.3 / 0.7)
    walk = ms.Model(
        {},
        {"n": "0..3"},
        rules={"up": rule("1", "n += 1", "n < 3"), "down": rule("1", "n -= 1", "n > 0")},
    )
    ruin = ms.first_passage(walk, to="n == 3", avoid="n == 0", start={"n": 1})
    close(ruin.accumulated("throughput(up)", conditional=True), 7 / 3)
    close(ruin.accumulated("1", conditional=True), 4 / 3)
    with pytest.raises(ms.ModelError, match="conditional=True"):
        ruin.accumulated("n")


def test_the_second_moment_given_success_with_a_clock():
    rules = {
        "ring": clock("uniform(0, 2)", "s = 1", "s == 0"),
        "stop": rule("1", "s = 2", "s == 0"),
    }
    passage = ms.first_passage(ms.Model({}, {"s": "0..2"}, rules=rules), to="s == 1")
    tail = math.exp(-2)
    close(passage.moment(2, conditional=True), (2 - 10 * tail) / (1 - tail))
    close(passage.accumulated("1", conditional=True), (1 - 3 * tail) / (1 - tail))


def test_the_distribution_at_each_time():
    model = ms.Model(
        {}, {"n": "0.."}, rules={"come": rule("3", "n += 1"), "go": rule("n", "n -= 1")}
    )
    found = ms.transient(model, times=[0.5, 2]).distribution("n")
    true = scipy.stats.poisson(3 * (1 - np.exp([-0.5, -2])))
    assert np.allclose(found.sf(12), true.sf(12), rtol=1e-10, atol=0)
    assert np.allclose(found.variance(), true.var(), rtol=1e-10)
    assert found.quantile(0.9).tolist() == true.ppf(0.9).tolist()
    assert found.pmf([0, 1, 2]).shape == (2, 3) and found[1].modes() == [2]
    close(pickle.loads(pickle.dumps(found))[0].pmf(1), true.pmf(1)[0])


def test_a_list_of_starts():
    start = [(0.25, {"down": 0}), (0.75, {"down": 1})]
    close(ms.transient(UNIT, times=0.2, start=start).mean("down")[0], 0.2 + 0.55 / math.e)
    close(ms.first_passage(UNIT, to="down == 0", start=start).mean(), 0.75 / 4)
    drain = ms.Model({}, {"n": "0.."}, rules={"go": rule("1", "n -= 1", "n > 0")})
    start = [("1/2", {"n": 2}), ("1/2", {"n": 300})]
    close(ms.first_passage(drain, to="n == 0", start=start).mean(), 151)
    close(ms.max_level(drain, start=start).mean(), 151)
    for wrong in ([(0.5, {"down": 1})], [({"down": 1}, 1)], [(2, {}), (-1, {})]):
        with pytest.raises(ms.ModelError, match="start"):
            ms.transient(UNIT, times=1, start=wrong)


@pytest.mark.parametrize("law", ["erlang(2, 2)", "deterministic(1)"])
def test_a_stationary_start_keeps_the_ages_of_clocks(law):
    model = named("mg1", serve=law)
    long_run, second = ms.stationary(model), 1.5 if "erlang" in law else 1
    close(ms.transient(model, times=0.5, start=long_run).mean("n")[0], 0.7 + 0.49 * second / 0.6)
    work = 0.7 * second / 0.6
    drained = ms.first_passage(model, {"lambda": 0}, to="n == 0", start=long_run)
    close(drained.mean(), work)
    close(
        ms.first_passage(model, to="n == 0", start=long_run.after("arrive")).mean(),
        (work + 1) / 0.3,
    )
    close(ms.first_passage(model, to="n == 0", start=long_run.before("arrive")).cdf(0), 0.3)
    with pytest.raises(ms.ModelError, match="no time left"):
        ms.transient(model, times=1, start=long_run.before("serve"))
    with pytest.raises(ms.ModelError, match="same variables"):
        ms.transient(UNIT, times=1, start=long_run)


@pytest.mark.parametrize("top", ["3", ""], ids=["finite", "infinite"])
def test_every_result_in_slots_can_be_shown(top):
    rules = {
        "serve": {"when": "n > 0", "probability": 0.5, "do": "n -= 1"},
        "come": {"when": f"n < {top}" if top else "n >= 0", "probability": 0.25, "do": "n += 1"},
    }
    model = ms.Model({}, {"n": f"0..{top}"}, rules=rules, time="discrete")
    course = ms.transient(model, times=[1, 3])
    wait = ms.waiting_time(model, of="n", order="lifo", count="serve")
    expected = [
        (course, "0.25"),
        (course.distribution("n")[0], "0.25"),
        (ms.first_passage(model, to="n == 1"), "4"),
        (ms.max_level(model), "max n"),
        (wait, "mean count"),
        (wait.count, "count"),
    ]
    for result, text in expected:
        assert text in str(result) and text in result._repr_html_()
        if hasattr(type(result), "report"):
            assert result.report.error < 1e-10
        if hasattr(result, "plot"):
            axes = result.plot()
            assert axes.has_data()
            matplotlib.pyplot.close(axes.figure)
