"""Measures at given times."""

import math

import mpmath
import pytest

import brute
import markovspec as ms
from conftest import birth_death, both, cases, close, declare, rule


@cases("transient")
def test_known_curves(case):
    found = ms.transient(ms.example(case["model"]), times=case["times"]).measures
    for name, curve in case["measures"].items():
        for value, true in zip(found[name], curve, strict=True):
            close(value, true)


def test_a_known_curve_with_forty_digits(wide):
    rules = {
        "arrive": rule("4", "j += 1", "j < 5"),
        "block": rule("4", "n += 1", "j == 5"),
        "serve": rule("j", "j -= 1"),
        "retry": rule("n / 2", "n -= 1; j += 1", "j < 5"),
    }
    chain = brute.from_rules({"n": "0..", "j": "0..5"}, rules, top={"n": 52}, number=brute.mpf)
    found = ms.transient(ms.example("mmc_retrial"), times=[1], digits=40).mean("n")[0]
    close(found, 0.11661329709)
    close(found, chain.transient("n", 1), 1e-40)


@pytest.mark.parametrize("digits", [None, 30])
def test_infinitely_many_servers(digits, wide):
    """From empty, the count is Poisson. The times are out of order, and one is repeated."""
    times = [2, 0, 0.125, 2]
    found = ms.transient(birth_death("20", "n"), times=times, digits=digits)
    assert list(found.times) == times
    for time, mean, far in zip(times, found.mean("n"), found.probability("n == 70"), strict=True):
        true = -20 * mpmath.expm1(-time)
        close(mean, true, 10 ** -(digits or 10))
        close(far, mpmath.exp(-true) * true**70 / mpmath.factorial(70), 10 ** -(digits or 10))


def test_a_population_that_grows():
    found = ms.transient(birth_death("2 * n", "n"), times=[2], start={"n": 1})
    close(found.mean("n")[0], math.exp(2))
    close(found.probability("n == 0")[0], math.expm1(2) / (2 * math.exp(2) - 1))


def test_a_compound_poisson_process():
    rules = {"arrive": rule("3 * geometric(k, 0.25)", "n += k", each="k in 1..")}
    found = ms.transient(declare({"n": "0.."}, rules), times=[5])
    close(found.mean("n")[0], 60)
    close(found.mean("(n - 60)**2")[0], 15 * 28)
    close(found.probability("n == 0")[0], math.exp(-15))


def test_a_measure_that_weighs_the_tail():
    found = ms.transient(declare({"n": "0.."}, {"count": rule("1", "n += 1")}), times=[10])
    close(found.mean("8**n")[0], math.exp(70))


@pytest.mark.parametrize("time", [1e-12, 1, 1e9])
def test_rates_that_differ_by_twelve_orders(time):
    rules = {"fast": rule("1e3", "a = 1 - a"), "slow": rule("1e-9", "b = 1 - b")}
    found = ms.transient(declare({"a": "0..1", "b": "0..1"}, rules), times=[time])
    close(found.mean("a")[0], -math.expm1(-2e3 * time) / 2)
    close(found.mean("b")[0], -math.expm1(-2e-9 * time) / 2)


def test_a_late_time_is_stationary():
    close(ms.transient(birth_death("1", "2"), times=[1e4]).mean("n")[0], 1)


def test_two_unbounded_variables():
    rules = {
        "arrive": rule("1", "a += 1"),
        "pass": rule("2", "a -= 1; b += 1", "a > 0"),
        "leave": rule("0.5 * b", "b -= 1"),
        "clear": rule("0.1", "a = 0; b = 0"),
    }
    model, chain = both({"a": "0..", "b": "0.."}, rules, start={"a": 3}, top={"a": 28, "b": 28})
    close(ms.transient(model, times=[3]).mean("a * b")[0], chain.transient("a * b", 3))


@pytest.mark.parametrize("times", [[], [-1], [math.nan], [math.inf], ["soon"], None])
def test_wrong_times(times):
    with pytest.raises(ms.ModelError):
        ms.transient(birth_death("1", "2"), times=times)


def test_a_rare_event_beyond_the_first_window():
    found = ms.transient(declare({"n": "0.."}, {"count": rule("1", "n += 1")}), times=[1])
    close(found.probability("n % 100 == 99")[0], math.exp(-1) / math.factorial(99))
