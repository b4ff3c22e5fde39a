"""The error that a report states is not below the true one."""

import math
import random
from fractions import Fraction

import mpmath
import pytest

import brute
import markovspec as ms
from conftest import birth_death, both, clock, close, declare, rule

ORACLE = 2e-14  # the rounding error of the brute-force chain in floats


def honest(result, found, true, tol, slack=0):
    error = brute.error(found, true)
    assert error <= result.report.error + slack
    assert result.report.error <= tol


def random_queue(seed):
    """A stable model with two phases, and a chain that is cut where no mass is left."""
    draw = random.Random(seed)

    def rate(low, high, *factors):
        return f"{draw.uniform(low, high):.2f} * {draw.choice(('1', *factors))}"

    arrivals = [
        rule(rate(0.3, 0.6, "(1 + v)"), "n += 1"),
        rule(rate(0.1, 0.2, "v"), "n += k", each="k in 1..2"),
        rule(rate(0.2, 0.4) + " * geometric(k, 0.7)", "n += k", each="k in 1.."),
    ]
    jumps = ["n -= 1", "n -= 1; v = 0", "n = max(n - 2, 0)"]
    rules = {
        "arrive": draw.choice(arrivals),
        "serve": rule(rate(2, 3, "sqrt(n)", "n / 4", "min(n, 6) / 6"), draw.choice(jumps), "n > 0"),
        "flip": rule(rate(0.5, 2, "(1 + n)"), "v = 1 - v"),
        "clear": rule(rate(0.01, 0.1, "0", "0", "v"), "n = 0"),
    }
    return both({"n": "0..", "v": "0..1"}, rules, top={"n": 100}, longest=45)


@pytest.mark.parametrize("seed", range(24))
def test_random_models(seed):
    (model, chain), tol = random_queue(seed), (1e-3, 1e-6, 1e-9)[seed % 3]
    for question in ("n", "n**4", "n > 12"):
        result = ms.stationary(model, tol=tol)
        honest(result, result.mean(question), chain.mean(question), tol, ORACLE)
    result = ms.first_passage(model, to="n == 6", tol=tol)
    honest(result, result.mean(), chain.passage("n == 6", order=1)[1], tol, ORACLE)
    result = ms.max_level(model, of="n", idle="n == 0", tol=tol)
    honest(result, result.sf(7), chain.maximum("n", 7, "n == 0")[1], tol, ORACLE)
    result = ms.transient(model, times=[1], tol=tol)
    honest(result, result.mean("n * n")[0], chain.transient("n * n", 1), tol, ORACLE)


@pytest.mark.parametrize("seed", range(10))
def test_rounding_in_finite_models(seed):
    draw = random.Random(seed)
    jumps = ["n = min(n + 1, 40)", "n = max(n - 1, 0)", "v = 1 - v", "n = max(n - v - 1, 0)"]
    rules = {jump: rule(f"{draw.random():.3f}e{draw.randint(-3, 3)}", jump) for jump in jumps}
    with mpmath.workdps(40):
        model, chain = both({"n": "0..40", "v": "0..1"}, rules, number=brute.mpf)
        for question in ("n", "n == 0", "n == 40"):
            result = ms.stationary(model)
            honest(result, result.mean(question), chain.mean(question), 1e-11)


@pytest.mark.parametrize("load", ["0.99", "0.9999", "0.999999", "0.999999999"])
def test_rounding_near_saturation(load):
    result = ms.stationary(birth_death(load, "1"))
    honest(result, result.mean("n"), 1 / (1 / Fraction(load) - 1), 1e-10)


@pytest.mark.parametrize("levels", [30, 60, 120])
@pytest.mark.parametrize("method", ["generalized-truncation", "truncation"])
def test_a_fixed_truncation_owns_up(levels, method):
    result = ms.stationary(ms.example("mmc_retrial"), levels=levels, method=method)
    honest(result, result.measures["orbit"], Fraction("8.131977866598857429409515873651"), math.inf)


def test_a_passage_that_long_batches_prolong():
    rules = {
        "arrive": rule("0.04 * geometric(k, 0.7)", "n += k", "k % 2 == 1", each="k in 1.."),
        "clear": rule("3 * n", "n = 0"),
    }
    model, chain = both({"n": "0.."}, rules, top={"n": 130})
    result = ms.first_passage(model, to="n % 5 == 4", tol=1e-4)
    honest(result, result.mean(), chain.passage("n % 5 == 4", order=1)[1], 1e-4, ORACLE)


def retrial_mass(n):
    """P(n in orbit) in the M/M/1 retrial queue with load 3/4 and lambda = theta."""
    return Fraction(3, 4) ** n * (1 + Fraction(3, 4) * (n + 1)) / 16


@pytest.mark.parametrize(
    ("question", "true"),
    [
        ("n**4", lambda: sum(n**4 * retrial_mass(n) for n in range(300))),
        ("n > 2000", lambda: sum(retrial_mass(n) for n in range(2001, 2200))),
        ("1.3**n", lambda: Fraction(40 + 1200, 16)),
        ("1 + 1e90 * (n == 700)", lambda: 1 + 10**90 * retrial_mass(700)),
        ("max(n - 500, 0)", lambda: sum(k * retrial_mass(500 + k) for k in range(200))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_measure_that_weighs_the_tail(question, true):
    result = ms.stationary(ms.example("mmc_retrial"), {"c": 1, "lambda": 0.75, "theta": 0.75})
    honest(result, result.mean(question), true(), 1e-10)


def test_a_power_of_two_under_a_poisson_law():
    close(ms.stationary(birth_death("50", "n")).mean("2**n"), math.exp(50))


@pytest.mark.parametrize(
    ("question", "service"),
    [("2**n", "2"), ("2**n / (n + 1)", "2"), ("factorial(n)", "2"), ("3**n", "2 * n / (n + 1)")],
)
def test_a_measure_that_diverges(question, service):
    with pytest.raises(ms.AccuracyError):
        ms.stationary(birth_death("1", service)).mean(question)


def test_a_power_tail():
    """The mass falls as n**-6, the mean is 1/4, and the fifth moment is infinite."""
    result = ms.stationary(birth_death("n + 1", "n + 6"), tol=1e-7)
    honest(result, result.mean("n"), Fraction(1, 4), 1e-7)
    with pytest.raises(ms.AccuracyError):
        result.mean("n**5")


@pytest.mark.parametrize(
    ("law", "first", "second"),
    [
        ("pareto(4.5, 0.7)", 0.9, 0.882),
        ("weibull(0.5, 0.5)", 1, 6),
        ("gamma(0.0625, 0.125)", 0.5, 4.25),
    ],
)
def test_long_tailed_clocks(law, first, second):
    rules = {"arrive": rule("0.25", "n += 1"), "serve": clock(law, "n -= 1", "n > 0")}
    result = ms.stationary(declare({"n": "0.."}, rules), tol=1e-5)
    honest(result, result.mean("n"), first / 4 + second / (32 - 8 * first), 1e-5, 1e-15)


@pytest.mark.parametrize("period", [3, 20, 100])
def test_a_periodic_measure(period):
    found = ms.stationary(birth_death("0.99", "1")).mean(f"n % {period} == 0")
    close(found, Fraction(1, 100) / (1 - Fraction(99, 100) ** period))
    found = ms.stationary(birth_death("1", "n")).mean(f"n % {period} == {period - 1}")
    close(found, sum(1 / math.factorial(n) for n in range(period - 1, 150, period)) / math.e)


def test_a_variance_beside_a_large_mean():
    found = ms.stationary(birth_death("1e-12", "1")).variance("n + 1e6")
    close(found, 1e-12 / (1 - 1e-12) ** 2)


@pytest.mark.parametrize("event", ["a > 30 and b > 30", "min(a, b) > 30"])
def test_a_joint_tail(event):
    rules = {
        "first in": rule("1", "a += 1"),
        "first out": rule("4", "a -= 1", "a > 0"),
        "second in": rule("1", "b += 1"),
        "second out": rule("5", "b -= 1", "b > 0"),
    }
    result = ms.stationary(declare({"a": "0..", "b": "0.."}, rules))
    close(result.probability(event), Fraction(1, 20**31))


def test_a_slow_geometric_tail_is_not_taken_for_divergence():
    """The terms of this mean rise up to n = 30,000."""
    result = ms.stationary(birth_death("0.9999 * (n + 2)", "n"))
    close(result.mean("n * n"), 2 * 9999 * 10**4 + (2 * 9999) ** 2)


def test_a_far_tail_under_rates_that_change_in_steps():
    weights = [Fraction(1)]
    for n in range(1, 900):
        weights.append(weights[-1] / (Fraction("0.78") + Fraction(n // 30, 5)))
    found = ms.stationary(birth_death("1", "0.78 + (n // 30) * 0.2"))
    close(found.probability("n > 630"), sum(weights[631:]) / sum(weights))


@pytest.mark.parametrize("spare", [Fraction(1, 10**8), Fraction(1, 10**13)])
def test_bulk_service_in_a_slow_environment_near_saturation(spare):
    """The capacity that goes unused is what the arrivals leave of it."""
    rules = {
        "flip": rule("0.001 + 0.002 * v", "v = 1 - v"),
        "arrive": rule(f"{1 - spare} * (1 + 4 * v)", "n += 1"),
        "serve": rule("1", "n = max(n - 2, 0)"),
    }
    found = ms.stationary(declare({"n": "0..", "v": "0..1"}, rules))
    close(found.mean("max(2 - n, 0)"), 2 * spare)
