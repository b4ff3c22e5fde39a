"""The error of a truncation is judged for the question that is asked.

Expected values come from product forms, or from a twin of the model that is finite and far longer
than the question needs, so that nothing is truncated.
"""

import math
from fractions import Fraction

import pytest

import brute
import markovspec as ms
from conftest import birth_death, clock, close, declare, rule


def tandem(first, second):
    """With arrivals at the rate 1, the queues are independent and geometric."""
    rules = {
        "enter": rule(1, "a += 1"),
        "move": rule(first, "a -= 1; b += 1", "a > 0"),
        "leave": rule(second, "b -= 1", "b > 0"),
    }
    return declare({"a": "0..", "b": "0.."}, rules)


def honest(result, found, true, tol=1e-10):
    assert brute.error(found, true) <= result.report.error <= tol


@pytest.mark.parametrize(("first", "second", "height"), [(4, 5, 40), (2, 10, 100), (3, 3, 40)])
def test_a_tail_that_is_fed_through_another_variable(first, second, height):
    result = ms.stationary(tandem(first, second))
    honest(result, result.probability(f"b >= {height}"), Fraction(1, second**height))


WAYS_TO_ASK = {
    "pmf": (lambda r: r.distribution("b").pmf(40), Fraction(9, 10**41)),
    "sf": (lambda r: r.distribution("b").sf(39), Fraction(1, 10**40)),
    "quantile": (lambda r: r.distribution("b").quantile(1 - Fraction(99, 10**42)), 40),
    "growing mean": (lambda r: r.mean("6**b"), Fraction(9, 4)),
    "variance": (lambda r: r.variance("2.5**b"), Fraction(12, 5) - Fraction(6, 5) ** 2),
    "before": (lambda r: r.before("enter").probability("b >= 40"), Fraction(1, 10**40)),
    "after": (lambda r: r.after("move").probability("b > 40"), Fraction(1, 10**40)),
}


@pytest.mark.parametrize("way", WAYS_TO_ASK)
def test_each_way_to_ask_for_a_fed_tail(way):
    ask, true = WAYS_TO_ASK[way]
    close(ask(ms.stationary(tandem(2, 10))), true)


def test_a_fed_tail_with_many_digits():
    result = ms.stationary(tandem(8, 10), digits=20)
    honest(result, result.probability("b >= 30"), Fraction(1, 10**30), 1e-20)


def test_a_fixed_truncation_reports_what_it_does_to_a_fed_tail():
    result = ms.stationary(tandem(2, 10), levels=60)
    honest(result, result.probability("b >= 50"), Fraction(1, 10**50), 0.1)


def test_a_fed_tail_in_three_dimensions():
    rules = {
        "enter": rule(1, "a += 1"),
        "first": rule(9, "a -= 1; b += 1", "a > 0"),
        "second": rule(12, "b -= 1; c += 1", "b > 0"),
        "third": rule(20, "c -= 1", "c > 0"),
    }
    result = ms.stationary(declare({"a": "0..", "b": "0..", "c": "0.."}, rules))
    honest(result, result.probability("c >= 12"), Fraction(1, 20**12))
    assert "BiCGSTAB" in result.report.method


def check_against_twin(build, last, question, tolerance=1e-10, **options):
    """`build` makes the model from the last value of its long variables, or "" for none."""
    twin = ms.stationary(build(last), digits=options.get("digits"))
    found = ms.stationary(build(""), **options).probability(question)
    close(found, twin.probability(question), tolerance)


def arrivals(rate, name, last):
    return rule(rate, f"{name} += 1", last and f"{name} < {last}")


def wearing(wear, **changed):
    """A queue whose server wears out at a rate that grows with the queue, and is slow to mend."""

    def build(last):
        rules = {
            "arrive": arrivals(1, "n", last),
            "serve": rule("3 + n / 100", "n -= 1", "n > 0"),
            "wear": rule(wear, "worn = 1", "worn == 0"),
            "mend": rule(0.001, "worn = 0", "worn == 1"),
        }
        return declare({"n": f"0..{last}", "worn": "0..1"}, rules | changed)

    return build


WORN_AND_IDLE = "worn == 1 and n == 0"
FLAGS = {
    "power": wearing("(n / 100)**30"),
    "mended once in ages": wearing("(n / 100)**60", mend=rule(1e-40, "worn = 0", "worn == 1")),
    "step far out": wearing("1e-150 + (n > 200)"),
    "exponential up to a cap": wearing("1e-60 + min(exp(3 * n - 300), 1)"),
    "hidden by a constant": wearing("1e-130 + (n / 200)**200"),
    "Erlang service": wearing("(n / (n + 50))**60", serve=clock("erlang(2, 6)", "n -= 1", "n > 0")),
    "fixed repair time": wearing(
        "(n / 100)**30", mend=clock("deterministic(20)", "worn = 0", "worn == 1")
    ),
}


@pytest.mark.parametrize("method", ["auto", "truncation", "sparse"])
@pytest.mark.parametrize("flag", FLAGS)
def test_a_flag_that_is_set_at_high_levels(flag, method):
    check_against_twin(FLAGS[flag], 300, WORN_AND_IDLE, method=method)


def test_a_flag_with_many_digits():
    check_against_twin(FLAGS["power"], 200, WORN_AND_IDLE, 1e-30, digits=30)


def test_a_flag_in_slots():
    def build(last):
        rules = {
            "arrive": {
                "probability": 0.2,
                "do": "n += 1",
                "when": f"n < {last}" if last else "true",
            },
            "serve": {"probability": "0.5 + n / (10 * n + 500)", "do": "n -= 1", "when": "n > 0"},
            "wear": {"probability": "(n / (n + 50))**90", "do": "worn = 1"},
            "mend": {"probability": 0.001, "do": "worn = 0"},
        }
        return ms.Model(variables={"n": f"0..{last}", "worn": "0..1"}, rules=rules, time="discrete")

    check_against_twin(build, 150, WORN_AND_IDLE)


@pytest.mark.parametrize("method", ["auto", "truncation"])
def test_a_slow_state_beyond_the_first_truncation(method):
    """Without it, the weight of n is (n + 1) / 2**n, and the weights sum to 4."""
    slow = "(1e-40 if n == 100 else 1)"
    model = birth_death(f"0.5 * {slow} * (n + 2) / (n + 1)", slow)
    extra = Fraction(101, 2**100) * (10**40 - 1)
    close(ms.stationary(model, method=method).probability("n == 0"), 1 / (4 + extra))


def test_mass_that_piles_up_at_the_cut_is_no_distortion():
    """In phase 1 the level rises ever faster, so the tail is a power law.

    The means m_j of n in phase j obey 1/2 - 1.8 m_0 + m_1 = 0 and 1/2 - 0.8 m_1 + m_0 = 0.
    """
    rules = {
        "birth": rule("1 + n * (0.2 + j)", "n += 1"),
        "death": rule("n", "n -= 1"),
        "flip": rule(1, "j = 1 - j"),
    }
    result = ms.stationary(declare({"n": "0..", "j": "0..1"}, rules), tol=1e-8)
    honest(result, result.mean("n"), Fraction(115, 22), 1e-8)
    assert result.report.levels < 200_000


def test_a_variable_that_only_follows_another():
    def gated(last):
        rules = {
            "arrive": arrivals(1, "a", last),
            "open": rule(3, "b = a; a = 0", "b == 0"),
            "serve": rule("5 * b", "b -= 1"),
        }
        return declare({"a": f"0..{last}", "b": f"0..{last}"}, rules)

    check_against_twin(gated, 120, "b >= 50")


def test_a_rule_that_needs_two_long_queues():
    def build(last):
        rules = {
            "first in": arrivals(1, "a", last),
            "first out": rule(4, "a -= 1", "a > 0"),
            "second in": arrivals(1, "b", last),
            "second out": rule(5, "b -= 1", "b > 0"),
            "alarm": rule(1, "on = 1", "a > 20 and a + b > 3 * a + 5"),
            "reset": rule(1, "on = 0"),
        }
        return declare({"a": f"0..{last}", "b": f"0..{last}", "on": "0..1"}, rules)

    check_against_twin(build, 90, "on == 1")


@pytest.mark.parametrize(
    ("question", "service"),
    [
        ("exp(n * n / 1000)", "2"),
        ("exp(n * n / 1000)", "n"),
        ("1 + 1e-100 * 3**n", "2"),
        ("factorial(n) / 1000000**n", "2"),
        ("1 + exp(n) * (n > 10**15)", "2"),
        ("3**n", "2 + 1000 / (n + 100)"),
    ],
)
def test_an_infinite_mean_whose_first_terms_fall(question, service):
    with pytest.raises(ms.AccuracyError, match="is infinite"):
        ms.stationary(birth_death("1", service)).mean(question)


@pytest.mark.parametrize("question", ["1 + 1e-40 * n**8", "exp(sqrt(n) / 100)"])
def test_an_infinite_mean_under_a_power_tail(question):
    with pytest.raises(ms.AccuracyError, match="is infinite"):
        ms.stationary(birth_death("n + 1", "n + 6"), tol=1e-6).mean(question)


@pytest.mark.parametrize("question", ["3**a", "1 + 1e-60 * 3**a"])
def test_an_infinite_mean_in_a_network(question):
    with pytest.raises(ms.AccuracyError, match="is infinite"):
        ms.stationary(tandem(2, 10)).mean(question)


def test_growth_that_only_shows_in_two_variables_together():
    with pytest.raises(ms.AccuracyError, match="probably infinite"):
        ms.stationary(tandem(2, 10)).mean("exp(a * b / 1000)")


def test_fast_growth_under_a_poisson_law_is_finite():
    true = sum(1 / math.sqrt(math.factorial(n)) for n in range(100)) / math.e
    close(ms.stationary(birth_death("1", "n")).mean("sqrt(factorial(n))"), true)
    close(ms.stationary(birth_death("20", "n")).mean("1 + 1e-80 * 10**n"), 1 + math.exp(180) / 1e80)


def test_an_exponential_measure_with_a_cap():
    true = sum(min(math.exp(n), 100) / 2 ** (n + 1) for n in range(80))
    close(ms.stationary(birth_death("1", "2"), method="truncation").mean("min(exp(n), 100)"), true)


def test_values_that_outweigh_probabilities_below_the_range_of_floats():
    result = ms.stationary(birth_death("1", "2"), method="truncation")
    close(result.mean("1 + 2**1500 * (n >= 1500)"), 2)


def test_growth_in_a_phase_whose_own_tail_is_light():
    """The whole tail falls by about 1/2 a level, but phase 1 is soon left above level 0."""
    rules = {
        "burst": rule("1 + 9 * (1 - v)", "n += 1"),
        "cool": rule(9, "v = 0", "v == 1 and n > 0"),
        "serve": rule(20, "n -= 1; v = v or n == 1", "n > 0"),
    }
    twin = {**rules, "burst": rule("1 + 9 * (1 - v)", "n += 1", "n < 150")}
    found, true = (
        ms.stationary(declare({"n": f"0..{last}", "v": "0..1"}, own)).mean("1 + 4**n * v")
        for last, own in (("", rules), (150, twin))
    )
    close(found, true)


def test_the_spread_of_a_distribution_with_long_exact_numbers():
    law = ms.stationary(birth_death("1e-100", "1", 50), exact=True).distribution("n")
    assert law.std().base == law.variance()
    assert str(ms.stationary(birth_death("1", "1", 1), exact=True).distribution("n").std()) == "1/2"
