"""Whether and when a set of states is reached."""

import math
from fractions import Fraction

import mpmath
import pytest

import brute
import markovspec as ms
from conftest import birth_death, both, cases, close, declare, rule


@cases("first_passage")
def test_known_passages(case):
    found = ms.first_passage(ms.example(case["model"]), case.get("values"), to=case["to"])
    assert found.probability == 1
    close(found.mean(), case["mean"])
    if "second_moment" in case:
        close(found.moment(2), case["second_moment"])
    for time, true in case.get("cdf", {}).items():
        close(found.cdf(int(time)), true)


@pytest.mark.parametrize("digits", [None, 40])
def test_a_mean_of_1e30_keeps_its_digits(digits):
    step = total = Fraction(1)
    for n in range(1, 100):
        step = 1 + min(n, 2) * step
        total += step
    found = ms.first_passage(ms.example("mmc"), {"c": 2, "lambda": 1}, to="n >= 100", digits=digits)
    close(found.mean(), total, 10 ** -(digits or 13))


def test_forty_digits_against_exact_arithmetic(wide):
    rules = {
        "arrive": rule("4", "j += 1", "j < 2"),
        "block": rule("4", "n += 1", "j == 2"),
        "serve": rule("j", "j -= 1"),
        "retry": rule("n / 2", "n -= 1; j += 1", "j < 2"),
    }
    model, chain = both({"n": "0..", "j": "0..2"}, rules, top={"n": 6}, number=brute.mpf)
    found = ms.first_passage(model, to="n >= 6", digits=40)
    for order, true in enumerate(chain.passage("n >= 6", order=3)):
        close(found.moment(order), true, 1e-40)
    close(found.cdf(2), chain.passage_cdf("n >= 6", 2), 1e-40)
    close(chain.passage_cdf("n >= 6", found.quantile(0.25)), 0.25, 1e-39)


@pytest.mark.parametrize("digits", [None, 25])
def test_the_busy_period_of_m_m_1(digits):
    found = ms.first_passage(birth_death("1", "4"), to="n == 0", start={"n": 1}, digits=digits)
    tolerance = 10 ** -(digits or 10)
    close(found.mean(), "1/3", tolerance)
    close(found.moment(2), "8/27", tolerance)
    with mpmath.workdps(35):
        true = mpmath.quad(lambda t: 2 / t * mpmath.exp(-5 * t) * mpmath.besseli(1, 4 * t), [0, 1])
    close(found.cdf(1), true, tolerance)


def test_the_gamblers_ruin():
    found = ms.first_passage(birth_death("1", "1"), to="n == 10", avoid="n == 0", start={"n": 3})
    close(found.probability, "3/10")
    assert found.mean() == math.inf
    close(found.mean(conditional=True), Fraction(10**2 - 3**2, 6))
    with pytest.raises(ms.ModelError, match="never reached"):
        found.quantile(0.5)


def test_a_tiny_probability():
    found = ms.first_passage(birth_death("1", "2"), to="n == 900", avoid="n == 0", start={"n": 1})
    close(found.probability, Fraction(1, 2**900 - 1))


def test_an_unstable_queue_may_never_empty():
    found = ms.first_passage(birth_death("2", "1"), to="n == 0", start={"n": 3})
    close(found.probability, "1/8")
    assert found.mean() == math.inf
    close(found.mean(conditional=True), 3)


def test_a_critical_queue_empties_but_has_no_mean():
    found = ms.first_passage(birth_death("1", "1"), to="n == 0", start={"n": 1})
    assert (found.probability, found.mean()) == (1, math.inf)


def test_quantiles_of_an_exponential_time():
    found = ms.first_passage(birth_death("2", "1"), to="n == 1")
    for q in (1e-9, 0.5, 0.999999):
        close(
            found.quantile(q), -math.log(1 - Fraction(str(q))) / 2 if q > 0.1 else q / 2 + q**2 / 4
        )
    assert list(found.cdf([0, 1])) == [0, pytest.approx(-math.expm1(-2), rel=1e-12)]


def test_a_target_that_holds_at_once_or_never():
    model = birth_death("1", "2", last=5)
    at_once, never = (ms.first_passage(model, to=to) for to in ("n == 0", "n == 7"))
    assert (at_once.probability, at_once.mean(), at_once.cdf(0)) == (1, 0, 1)
    assert (never.probability, never.mean(), never.cdf(9)) == (0, math.inf, 0)


GENERAL = {
    "arrive": rule("(0.3 + v) * geometric(k, 0.6)", "n += k", each="k in 1.."),
    "flip": rule("0.5 + v", "v = 1 - v"),
    "serve": rule("1 + 0.3 * n", "n = max(n - 2, 0)"),
}


@pytest.mark.parametrize(
    ("to", "avoid"),
    [
        ("n >= 12", "False"),
        ("n == 12", "False"),
        ("n == 0 and v == 1", "False"),
        ("n % 7 == 6", "n == 0"),
        ("n == 1", "n > 8"),
        ("n > 8", "n > 10 or n == 0"),
    ],
)
def test_general_blocks(to, avoid):
    model, chain = both({"n": "0..", "v": "0..1"}, GENERAL, start={"n": 4}, top={"n": 70})
    found, true = ms.first_passage(model, to=to, avoid=avoid), chain.passage(to, avoid, 2)
    close(found.probability, true[0])
    for order in (1, 2):
        close(found.moment(order, conditional=True), true[order] / true[0])
    close(found.cdf(3), chain.passage_cdf(to, 3, avoid))


def test_a_trap_makes_the_mean_infinite():
    rules = {"win": rule("1", "x = 1", "x == 0"), "lose": rule("3", "x = 2", "x == 0")}
    found = ms.first_passage(declare({"x": "0..2"}, rules), to="x == 1")
    assert (found.probability, found.mean()) == (0.25, math.inf)
    close(found.mean(conditional=True), 0.25)


def test_a_target_beyond_the_first_window():
    model, rare = birth_death("1", "2"), "n % 100 == 99"
    close(ms.first_passage(model, to=rare).mean(), 2**100 - 101)
    assert ms.first_passage(model, to="n == 0", avoid=rare, start={"n": 1}).mean() == math.inf


def test_rare_long_outages():
    """With its outages a service takes 1.001 on average, as in an M/G/1 queue."""
    rules = {
        "arrive": rule("0.5", "n += 1"),
        "serve": rule("1", "n -= 1", "n > 0 and down == 0"),
        "switch": rule("1e-4 if down else 1e-7", "down = 1 - down"),
    }
    model = declare({"n": "0..", "down": "0..1"}, rules, start={"n": 1})
    close(ms.first_passage(model, to="n == 0", tol=1e-4).mean(), 1 / (1 / 1.001 - 0.5), 1e-4)


def test_conditioning_on_an_event_below_the_range_of_floats():
    """Given that it gets there, the walk rises at rate 2 and falls at rate 1."""
    found = ms.first_passage(birth_death("1", "2"), to="n == 1100", avoid="n == 0", start={"n": 1})
    close(found.mean(conditional=True), 1097)


def test_a_quantile_where_the_distribution_is_flat():
    model = declare({"x": "0..2"}, {"choose": rule("1", "x = k", "x == 0", each="k in 1..2")})
    found = ms.first_passage(model, to="x == 1")
    close(found.quantile("1 - 1e-12", conditional=True), 6 * math.log(10))
    close(found.quantile("0.5 - 1e-12"), math.log(5e11) / 2)


def test_a_smooth_second_hump():
    """A busy period lasts 1 / P(empty) - 1 on average."""
    mass, total = 1.0, 0.0
    for n in range(1, 3000):
        mass /= 0.4 + 2.12 * (n - 710) ** 2 / (700**2 + (n - 710) ** 2)
        total += mass
    model = birth_death("1", "0.4 + 2.12 * (n - 710)**2 / (700**2 + (n - 710)**2)")
    close(ms.first_passage(model, to="n == 0", start={"n": 1}).mean(), total)


def test_a_loss_that_has_underflowed_ends_the_search():
    model = birth_death("1", "1.53 if n // 250 != 2 else 0.76")
    close(ms.first_passage(model, to="n == 0", start={"n": 1}).mean(), 1 / 0.53)
