"""Stationary distributions of models whose rules are exponential and have short jumps."""

import math
from fractions import Fraction

import mpmath
import pytest
import sympy

import brute
import markovspec as ms
from conftest import EXPECTED, birth_death, both, cases, close, declare, rule


@cases("stationary")
def test_known_measures(case):
    result = ms.stationary(ms.example(case["model"]), case["values"])
    for name, true in case["measures"].items():
        close(result.measures[name], true)
    assert result.report.error < 1e-10
    assert result.report.residual < 1e-12


@cases("stationary_50_digits")
@pytest.mark.parametrize("digits", [None, 50])
def test_fifty_digits(case, digits):
    found = ms.stationary(ms.example(case["model"]), case["values"], digits=digits).measures
    for name, true in case["measures"].items():
        assert isinstance(found[name], mpmath.mpf if digits else float)
        close(found[name], true, 1e-50 if digits else 1e-10)


@cases("outside")
def test_results_of_other_tools(case):
    found = ms.stationary(ms.example(case["model"]), case["values"]).measures
    for name, true in (case.get("measures") or case["exact"]).items():
        close(found[name], true, case.get("rel", 1e-13))


def test_exact_results_are_rationals():
    found = ms.stationary(ms.example("tandem"), exact=True).measures["jobs"]
    assert found == sympy.Rational(EXPECTED["outside"][0]["exact"]["jobs"])
    with pytest.raises(ms.ModelError, match="finite"):
        ms.stationary(ms.example("mmc"), exact=True)


def test_a_fixed_level_gives_generalized_truncation():
    values = {"c": 25, "K": 25, "rho": 0.975, "gamma": 0.05}
    fixed = ms.stationary(ms.example("mmck_retrial"), values, levels=365)
    close(fixed.measures["L0"], 66.2999564918)
    assert fixed.report.error >= brute.error(66.2999564918, 66.2975843)
    close(ms.stationary(ms.example("mmck_retrial"), values).measures["L0"], 66.2975843, 1e-9)


FACILITY = {
    "arrival": "3",
    "service": "2 * min(i, 1)",
    "retrial": "1.5 * j",
    "joins": "1",
    "defers": "(i == 4)",
    "enters": "1",
    "leaves": "0",
}
PARTICULAR = {
    "truncated Poisson input": {"arrival": "3 * (i < 4 or j < 5)"},
    "servers and waiting places": {"service": "2 * min(i, 3)"},
    "linear retrials": {"retrial": "(0.7 * (j > 0) + 1.5 * j)"},
    "balking": {"joins": "1 / (1 + i)", "defers": "i / (2 + 2 * i)", "enters": "1 / (1 + i * i)"},
    "priority": {"joins": "(0.3 if i > 0 else 1)", "defers": "0.7 * (i > 0)", "enters": "(i == 0)"},
    "giving up": {"leaves": "0.4"},
    "quasi-random input": {
        "arrival": "0.5 * (7 - i - j)",
        "service": "2 * min(i, 2)",
        "joins": "(1 if i < 2 else 0.6)",
        "defers": "0.4 * (i >= 2)",
        "enters": "(i < 2)",
    },
}


@pytest.mark.parametrize("name", PARTICULAR)
def test_particular_finite_retrial_queues(name):
    """Section 5 of Artalejo, Rajagopalan and Sivasamy."""
    parts = FACILITY | PARTICULAR[name]
    rules = {
        "join": rule("{arrival} * {joins}".format(**parts), "i += 1", "i < 4"),
        "defer": rule("{arrival} * {defers}".format(**parts), "j += 1", "j < 5"),
        "serve": rule(parts["service"], "i -= 1"),
        "retry": rule("{retrial} * {enters}".format(**parts), "i += 1; j -= 1", "i < 4"),
        "leave": rule("{retrial} * {leaves}".format(**parts), "j -= 1", "i == 4"),
    }
    model, chain = both({"i": "0..4", "j": "0..5"}, rules, number=Fraction)
    floats, exact = ms.stationary(model), ms.stationary(model, exact=True)
    assert floats.report.states == len(chain.states)
    for question in ("i", "j", "i * j", "i + j == 0", "j == 5"):
        close(floats.mean(question), chain.mean(question), 1e-13)
        assert exact.mean(question) == chain.mean(question)
    close(floats.throughput("retry"), chain.throughput("retry"), 1e-13)


@pytest.mark.parametrize(
    ("name", "structure", "method"),
    [
        ("mmc", "birth-death", "geometric"),
        ("constant_retrial", "QBD", "cyclic reduction"),
        ("mmc_retrial", "LDQBD", "generalized truncation"),
        ("finite_retrial", "finite QBD", "by levels"),
        ("bmap_disasters", "M/G/1 type", "Ramaswami"),
        ("gimc", "GI/M/1 type", ""),
        ("batch_negative", "general", "truncation"),
    ],
)
def test_the_report_names_structure_and_method(name, structure, method):
    report = ms.stationary(ms.example(name)).report
    assert report.structure == structure
    assert method in report.method


@pytest.mark.parametrize(
    "method", ["matrix-analytic", "generalized-truncation", "truncation", "sparse"]
)
@pytest.mark.parametrize("digits", [None, 30])
def test_every_method_gives_the_same(method, digits):
    result = ms.stationary(ms.example("constant_retrial"), method=method, digits=digits)
    close(result.mean("n"), "23/6", 1e-30 if digits else 1e-10)


def test_a_method_that_does_not_fit():
    with pytest.raises(ms.ModelError, match="does not fit"):
        ms.stationary(ms.example("mmc_retrial"), method="matrix-analytic")
    with pytest.raises(ms.ModelError, match='Did you mean "sparse"'):
        ms.stationary(ms.example("mmc"), method="spars")


def test_the_questions_on_a_geometric_distribution():
    result = ms.stationary(birth_death("3/4", "1"))
    close(result.variance("n"), 12)
    close(result.probability("n % 2 == 1"), "3/7")
    close(result.throughput("serve"), 0.75)
    size = result.distribution("n")
    close(size.pmf(3), Fraction(3, 4) ** 3 / 4)
    close(size.cdf(2.5), 1 - Fraction(3, 4) ** 3)
    close(size.sf(2000), Fraction(3, 4) ** 2001)
    close(size.std(), math.sqrt(12))
    assert (size.pmf(-1), size.pmf(0.5), size.cdf(-1)) == (0, 0, 0)
    assert list(size.quantile([0.25, 0.26, 0.99])) == [0, 1, 16]
    assert size.modes() == [0]


def test_both_humps_are_modes():
    assert ms.stationary(ms.example("two_humps")).distribution("n").modes() == [0, 120]


def test_a_probability_below_the_range_of_floats(wide):
    """In the M/M/1 retrial queue, P(empty) = (1 - rho)**(1 + lambda/theta)."""
    values = {"c": 1, "lambda": 0.9, "theta": 0.001}
    result = ms.stationary(ms.example("mmc_retrial"), values, digits=15)
    close(result.probability("n + j == 0"), mpmath.mpf(10) ** -901, 1e-15)


@pytest.mark.parametrize("digits", [None, 20])
def test_a_jackson_network(digits):
    rules = {
        "arrive": rule("1", "a += 1"),
        "pass": rule("8", "a -= 1; b += 1", "a > 0"),
        "back": rule("2", "a += 1; b -= 1", "b > 0"),
        "leave": rule("10", "b -= 1", "b > 0"),
    }
    result = ms.stationary(declare({"a": "0..", "b": "0.."}, rules), digits=digits)
    for question, true in {"a": "3/17", "b": "1/9", "a * b": "1/51"}.items():
        close(result.mean(question), true, 1e-20 if digits else 1e-10)


def test_a_finite_chain_without_useful_levels():
    rules = {
        "scatter": rule("1 + x % 3", "x = (7 * x + 3) % 211"),
        "square": rule("0.5", "x = (x * x + 1) % 211"),
        "step": rule("0.1", "x = (x + 1) % 211"),
    }
    model, chain = both({"x": "0..210"}, rules)
    for method in ("auto", "sparse"):
        close(ms.stationary(model, method=method).mean("x"), chain.mean("x"), 1e-13)


def test_a_frozen_tail_that_is_not_stable():
    """Up to n = 400 the chain rises, so a truncation there cannot freeze the rates."""
    result = ms.stationary(birth_death("400", "n"))
    close(result.mean("n"), 400)
    close(result.variance("n"), 400)
    close(result.probability("n == 0"), math.exp(-400))


def test_derived_parameters_follow_new_values():
    model = ms.example("mmck_retrial")
    for rho in (0.5, 0.8):
        close(ms.stationary(model, {"rho": rho, "c": 4, "K": 4}).mean("j"), 4 * rho)
    with pytest.raises(ms.ModelError, match="K >= c"):
        ms.stationary(model, {"K": 3})


@pytest.mark.parametrize(("arrivals", "words"), [(6, "rate 6.* rate 5"), (5, "critical")])
def test_a_refusal_shows_the_rates_compared(arrivals, words):
    with pytest.raises(ms.UnstableError, match=words):
        ms.stationary(ms.example("mmc_retrial"), {"lambda": arrivals})


def test_the_shorter_queue():
    rules = {
        "arrive": rule("0.7", "a += (a <= b); b += (a > b)"),
        "first": rule("1", "a -= 1", "a > 0"),
        "second": rule("1", "b -= 1", "b > 0"),
    }
    model, chain = both({"a": "0..", "b": "0.."}, rules, top={"a": 18, "b": 18})
    close(ms.stationary(model).mean("a"), chain.mean("a"))


@pytest.mark.parametrize("keys", [{}, {"digits": 20}, {"exact": True}], ids=str)
def test_constant_questions(keys):
    result = ms.stationary(ms.example("finite_retrial"), **keys)
    close(result.mean("-1"), -1)
    close(result.variance("1/3"), 0, 1e-25)
