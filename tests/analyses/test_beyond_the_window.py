"""Answers about paths that depend on states far beyond the first truncation."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import markovspec as ms
from conftest import birth_death, clock, close, declare, rule

QUEUE = {"n": "0.."}
BUSY = {"to": "n == 0", "start": {"n": 1}}


def slowed(up, down, level, factor):
    """A random walk that takes `factor` times as long over each step from one level."""
    pace = f"(1 / {factor} if n == {level} else 1)"
    return birth_death(f"{up} * {pace}", f"{down} * {pace}")


@pytest.mark.parametrize(("rate", "digits"), [(50, None), (500, None), (20, 20)])
def test_rewards_with_infinitely_many_servers(rate, digits, wide):
    """The mean number present is rate * (1 - exp(-t)), which is also the rate of departures."""
    times = ["1/10", 1, 3]
    course = ms.transient(birth_death(str(rate), "n"), times=times, digits=digits)
    for reward in ("n", "throughput(serve)"):
        for time, total in zip(times, course.accumulated(reward), strict=True):
            t = mpmath.mpf(Fraction(time).numerator) / Fraction(time).denominator
            close(total, rate * (t + mpmath.expm1(-t)), 10 ** -(digits or 10))


def test_rewards_of_both_signs_with_a_clock():
    """Arrivals with Erlang gaps have the renewal function 40 t - 1/4 + exp(-160 t) / 4."""
    model = declare(QUEUE, {"come": clock("erlang(2, 80)", "n += 1")})
    course = ms.transient(model, times=[0.1, 2])
    t = course.times
    count = 40 * t + np.expm1(-160 * t) / 4
    area = 20 * t**2 - t / 4 - np.expm1(-160 * t) / 640
    assert np.allclose(course.accumulated("throughput(come)"), count, rtol=1e-10, atol=0)
    assert np.allclose(course.accumulated("n - 1"), area - t, rtol=1e-10, atol=0)


def test_rewards_in_slots():
    model = ms.Model(
        {}, QUEUE, rules={"come": {"probability": 0.5, "do": "n += 1"}}, time="discrete"
    )
    course = ms.transient(model, times=[0, 3, 200])
    assert np.allclose(course.accumulated("n"), [0, 1.5, 9950], rtol=1e-10, atol=0)
    assert np.allclose(course.accumulated("throughput(come)"), [0, 1.5, 100], rtol=1e-10, atol=0)


def test_a_slow_state_in_a_busy_period():
    """Level n is visited for a mean time of 2**(1 - n), before it is slowed."""
    busy = ms.first_passage(slowed(0.5, 1, 100, 10**40), **BUSY)
    close(busy.mean(), 2 + 0.5**99 * 1e40)
    close(busy.accumulated("n"), 4 + 100 * 0.5**99 * 1e40)


def test_a_slow_state_that_only_the_second_moment_feels():
    """With the probability 2**-100 level 100 is reached, and then it holds for a mean of 2e20."""
    busy = ms.first_passage(slowed(0.5, 1, 100, 10**20), **BUSY)
    close(busy.moment(2), 16 + 0.5**100 * 2 * 2e20**2)


def test_a_slow_state_on_the_paths_that_return_in_an_unstable_queue():
    """Given its return, the walk is that with the two rates exchanged."""
    busy = ms.first_passage(slowed(1, 0.5, 200, 10**70), **BUSY)
    close(busy.mean(conditional=True), 2 + 0.5**199 * 1e70)


def test_a_slow_state_that_is_too_far_to_matter():
    close(ms.first_passage(slowed(0.5, 1, 10**15, 10**40), **BUSY).mean(), 2)


def test_a_flag_that_is_set_far_out_and_is_slow_to_clear():
    """The flag is set at level 120, and at level 1 the walk then waits for it to clear."""

    def model(top):
        rules = {
            "up": rule("0.5", "n += 1", f"n < {top}" if top else "n >= 0"),
            "down": rule("1", "n -= 1", "n > d"),
            "set": rule("1 if n >= 120 else 1e-60", "d = 1", "d == 0"),
            "clear": rule("1e-40", "d = 0", "d == 1"),
        }
        return declare({"n": f"0..{top}", "d": "0..1"}, rules)

    close(*(ms.first_passage(model(top), **BUSY).mean() for top in ("", 300)))


@pytest.mark.parametrize(
    ("reward", "true"),
    [
        ("1 + 1e40 * (n == 100)", 2 + 0.5**99 * 1e40),
        ("1 + 1e70 * (n % 200 == 199)", 2 + 0.5**198 * 1e70),
        ("n * (n < 10**9)", 4),
        ("1 + 1e-30 * n**40", 2 + float(2e-30 * mpmath.polylog(-40, 0.5))),
    ],
)
def test_a_large_reward_in_a_busy_period(reward, true):
    close(ms.first_passage(birth_death("0.5", "1"), **BUSY).accumulated(reward), true)


def test_many_firings_far_out():
    rules = {
        "up": rule("0.5", "n += 1"),
        "down": rule("1", "n -= 1", "n > 0"),
        "ring": rule("1e40 if n == 100 else 1", ""),
    }
    busy = ms.first_passage(declare(QUEUE, rules), **BUSY)
    close(busy.accumulated("throughput(ring)"), 2 + 0.5**99 * 1e40)


def test_a_large_value_at_a_given_time():
    """The count is Poisson, beside a switch that is on with probability (1 - exp(-2)) / 2."""
    rules = {"count": rule("1", "n += 1"), "flip": rule("1", "v = 1 - v")}
    course = ms.transient(declare({"n": "0..", "v": "0..1"}, rules), times=[1])
    at_60 = math.exp(-1) / math.factorial(60)
    for v, share in enumerate([(1 + math.exp(-2)) / 2, (1 - math.exp(-2)) / 2]):
        close(course.mean(f"1 + 1e90 * (n == 60 and v == {v})")[0], 1 + 1e90 * at_60 * share)
    close(course.mean("1 + 1e-40 * 100**n")[0], 1 + 1e-40 * math.exp(99))
    time_at_60 = float(mpmath.gammainc(61, 0, 1, regularized=True))
    close(course.accumulated("1 + 1e90 * (n == 60)")[0], 1 + 1e90 * time_at_60)
    assert course.probability("n < 0")[0] == 0
    with pytest.raises(ms.AccuracyError, match="faster than any exponential"):
        course.mean("exp(n * n / 10**6)")


def test_a_large_value_where_two_variables_are_large():
    rules = {"one": rule("1", "a += 1"), "other": rule("1", "b += 1")}
    course = ms.transient(declare({"a": "0..", "b": "0.."}, rules), times=[1])
    both = (math.exp(-1) / math.factorial(30)) ** 2
    close(course.mean("1 + 1e70 * (a == 30) * (b == 30)")[0], 1 + 1e70 * both)


def test_a_maximum_that_is_carried_far_by_a_rare_stretch():
    """P(max > k) is the reciprocal of the sum of the products of down / up."""
    down = "1 if 45 <= n < 3000 else 2"
    above = []
    product = total = 1.0
    for n in range(1, 3300):
        above.append(1 / total)
        product *= 1 if 45 <= n < 3000 else 2
        total += product
    true = sum(((k + 1) ** 4 - k**4) * p for k, p in enumerate(above))
    close(ms.max_level(birth_death("1", down), of="n**4").mean(), true)


def test_a_slow_state_in_the_moments_of_a_wait():
    """It has a mass of only 1e-20, but those who are there wait for 1e10."""
    pace = "(1e-10 if n == 100 else 1)"

    def model(top):
        rules = {
            "up": rule(f"0.5 * {pace}", "n += 1", f"n < {top}" if top else "n >= 0"),
            "down": rule(pace, "n -= 1", "n > 0"),
        }
        return declare({"n": f"0..{top}"}, rules)

    endless, finite = (ms.waiting_time(model(top), of="n", order="fifo") for top in ("", 200))
    close(endless.moment(3), finite.moment(3))
    assert finite.moment(3) > 100


def test_a_far_tail_from_a_stationary_start():
    queue = birth_death("1", "2")
    course = ms.transient(queue, times=[0, 1], start=ms.stationary(queue))
    assert np.allclose(course.probability("n >= 150"), 0.5**150, rtol=1e-10, atol=0)
    assert np.allclose(course.accumulated("n"), [0, 1], rtol=1e-10, atol=0)


def test_a_taboo_that_is_out_of_reach_is_refused():
    with pytest.raises(ms.LimitError, match="Reaching"):
        ms.first_passage(birth_death("1", "2"), avoid="n > 10**18", **BUSY)


def test_means_that_diverge_far_out_are_refused():
    with pytest.raises(ms.AccuracyError, match="it is infinite"):
        ms.first_passage(birth_death("1", "2"), **BUSY).accumulated("1 + 1e-30 * 3**n")
    explosive = declare(QUEUE, {"come": rule("1 + n * n * (n >= 70)", "n += 1")})
    course = ms.transient(explosive, times=[1])
    close(course.probability("n == 0")[0], 1 / math.e)
    with pytest.raises(ms.AccuracyError, match="may explode"):
        course.mean("n")


def test_a_maximum_of_a_value_that_steepens_far_out():
    true = sum(
        (n + n**12 // 50**12) * (1 / (2**n - 1) - 1 / (2 ** (n + 1) - 1)) for n in range(1, 300)
    )
    close(ms.max_level(birth_death("1", "2"), of="n + floor((n / 50)**12)").mean(), true)


def test_a_moment_that_a_heavy_tailed_clock_lacks():
    rules = {"come": rule("0.2", "n += 1"), "serve": clock("pareto(2.5, 1)", "n -= 1", "n > 0")}
    assert ms.first_passage(declare(QUEUE, rules), **BUSY).moment(3) == math.inf
    rules["come"] = rule("0.2", "n += 1", "n == 0")
    stay = ms.waiting_time(declare({"n": "0..1"}, rules), of="n", tol=1e-4)
    assert stay.moment(3) == math.inf
    # If a disaster can end it, the time is the lesser of the two, which has all moments.
    rules["wipe"] = rule("1", "n = 0", "n > 0")
    third = mpmath.quad(lambda t: 3 * t**2 * mpmath.exp(-t) * min(t**-2.5, 1), [0, 1, mpmath.inf])
    close(ms.first_passage(declare({"n": "0..1"}, rules), **BUSY, tol=1e-6).moment(3), third, 1e-6)
