"""The largest value in a busy period."""

import math
from fractions import Fraction

import pytest

import brute
import markovspec as ms
from conftest import birth_death, both, cases, close, declare, rule


def ruin(down, k):
    """P(max > k) in a birth-death chain that rises at rate 1 and falls at down(n)."""
    total = term = Fraction(1)
    for n in range(1, k + 1):
        term *= down(n)
        total += term
    return 1 / total


@cases("max_level")
@pytest.mark.parametrize("digits", [None, 40])
def test_known_distributions(case, digits):
    found = ms.max_level(ms.example(case["model"]), of=case["of"], digits=digits)
    for k, true in case["cdf"].items():
        close(found.cdf(int(k)), true)


@cases("max_level_tail")
@pytest.mark.parametrize("digits", [None, 40])
def test_the_far_tail(case, digits):
    found = ms.max_level(ms.example(case["model"]), case["values"], of=case["of"], digits=digits)
    for k, true in case["sf"].items():
        close(found.sf(int(k)), true, 10 ** -(digits or 10))


def test_the_tail_keeps_its_digits_down_to_1e_300():
    found = ms.max_level(birth_death("1", "2"))
    close(found.sf(995), Fraction(1, 2**996 - 1))
    close(found.pmf(995), Fraction(1, 2**995 - 1) - Fraction(1, 2**996 - 1))


@pytest.mark.parametrize("digits", [None, 30])
def test_moments_and_quantiles(digits, wide):
    found = ms.max_level(birth_death("1", "1.25"), of="n", digits=digits)
    above = [1 / (4 * (brute.mpf(1.25) ** (k + 1) - 1)) for k in range(500)]
    mean, square = sum(above), sum((2 * k + 1) * p for k, p in enumerate(above))
    close(found.mean(), mean, 10 ** -(digits or 10))
    close(found.std(), (square - mean**2) ** 0.5, 10 ** -(digits or 10))
    for q in (0.5, 0.99, 1 - 1e-12):
        assert found.quantile(q) == next(k for k, p in enumerate(above) if p <= 1 - q)
    assert (found.cdf(0), found.pmf(-3), found.modes()) == (0, 0, [1])


def test_a_second_mode_behind_a_long_valley():
    def down(n):
        return Fraction(1, 2) if 3 < n <= 150 else 2

    found = ms.max_level(birth_death("1", "0.5 if 3 < n <= 150 else 2"))
    above = [ruin(down, k) for k in range(400)]
    mass = [0] + [above[k - 1] - above[k] for k in range(1, 400)]
    modes = [k for k in range(1, 399) if mass[k - 1] < mass[k] > mass[k + 1]]
    assert len(modes) == 2
    assert found.modes() == modes
    close(found.mean(), sum(map(float, above)))


def test_an_unstable_model_has_a_defective_distribution():
    found = ms.max_level(birth_death("1", "0.5"))
    for k in (1, 10, 200):
        close(found.sf(k), ruin(lambda n: Fraction(1, 2), k))
    close(found.pmf(60), ruin(lambda n: Fraction(1, 2), 59) - ruin(lambda n: Fraction(1, 2), 60))
    assert found.mean() == math.inf
    assert found.quantile(0.45) == 3
    with pytest.raises(ms.MarkovSpecError, match="never reached"):
        found.quantile(0.6)


def test_a_critical_model_returns_but_has_no_mean():
    found = ms.max_level(birth_death("1", "1"))
    close(found.sf(999), "1/1000")
    assert found.quantile(0.9995) == 1999
    assert found.mean() == math.inf


def test_a_finite_model_ends_at_its_last_level():
    found = ms.max_level(birth_death("1", "1", last=9))
    close(found.pmf(9), "1/9")
    close(found.mean(), sum(Fraction(1, k) for k in range(1, 10)))
    assert (found.sf(9), found.quantile(1), found.modes()) == (0, 9, [1, 9])


GENERAL = {
    "arrive": rule("(0.3 + v) * geometric(k, 0.6)", "n += k", each="k in 1.."),
    "flip": rule("0.5 + v", "v = 1 - v"),
    "serve": rule("1 + 0.3 * n", "n = max(n - 2, 0)"),
    "clear": rule("0.05", "n = 0"),
}


@pytest.mark.parametrize("of", ["n", "n + 3 * v", "n // 3", "n * n", "v - n", "min(n, 4)", "n * v"])
@pytest.mark.parametrize("idle", [None, "n == 0", "n < 3"])
def test_general_blocks(of, idle):
    model, chain = both({"n": "0..", "v": "0..1"}, GENERAL, top={"n": 64}, longest=64)
    found = ms.max_level(model, of=of, idle=idle)
    for k in (-1, 0, 3, 9):
        below, above = chain.maximum(of, k, idle)
        close(found.cdf(k), below)
        close(found.sf(k), above)


def test_a_period_from_a_given_start():
    found = ms.max_level(birth_death("1", "2"), of="n", idle="n == 0", start={"n": 3})
    assert found.cdf(2) == 0
    close(found.sf(9), Fraction(2**3 - 1, 2**10 - 1))


def test_several_idle_states_of_an_unstable_model_need_a_start():
    rules = {
        "arrive": rule("2 + v", "n += 1"),
        "flip": rule("1", "v = 1 - v"),
        "serve": rule("1", "n -= 1", "n > 0"),
    }
    model, chain = both({"n": "0..", "v": "0..1"}, rules, start={"n": 1}, top={"n": 9})
    with pytest.raises(ms.UnstableError, match="start"):
        ms.max_level(model, of="n", idle="n == 0")
    found = ms.max_level(model, of="n", idle="n == 0", start={"n": 1})
    close(found.sf(5), chain.passage("n > 5", "n == 0")[0])


def test_two_unbounded_variables():
    rules = {
        "arrive": rule("1", "a += 1"),
        "pass": rule("5", "a -= 1; b += 1", "a > 0"),
        "leave": rule("4", "b -= 1", "b > 0"),
    }
    model, chain = both({"a": "0..", "b": "0.."}, rules, top={"a": 22, "b": 6})
    close(ms.max_level(model, of="a + b").sf(5), chain.maximum("a + b", 5)[1])
    close(ms.max_level(model, of="b").sf(3), chain.maximum("b", 3)[1])


@pytest.mark.parametrize(
    ("keys", "problem"),
    [({"of": "n / 2"}, "integer"), ({"of": "m"}, "unknown"), ({"idle": "n < 0"}, "no state")],
)
def test_wrong_questions(keys, problem):
    with pytest.raises(ms.ModelError, match=problem):
        ms.max_level(birth_death("1", "2"), **keys).mean()


def test_a_chain_that_never_leaves_has_no_busy_period():
    with pytest.raises(ms.ModelError, match="never leaves"):
        ms.max_level(declare({"n": "0..3"}, {"serve": rule("n", "n -= 1")})).mean()


def test_a_barrier_beyond_the_range_of_floats():
    """From level 1200, the chance of returning before rising once more is 2**-1200."""
    model = birth_death("1", "0.5 if n <= 1200 else 2")
    true = ruin(lambda n: Fraction(1, 2) if n <= 1200 else 2, 2500)
    close(ms.max_level(model).sf(2500), true)
    race = ms.first_passage(model, to="n > 2500", avoid="n == 0", start={"n": 1})
    close(race.probability, true)
