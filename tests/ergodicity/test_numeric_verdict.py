"""The numeric verdict on stability, on models whose recurrence is known from their product form."""

import math
import random

import pytest
from gmpy2 import mpq

import markovspec as ms
from conftest import clock, declare, rule
from markovspec.compiler.driver import compile_model
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.ergodicity.drift.one_variable import DriftTest
from markovspec.ergodicity.drift.phase_process import same_mean


def birth_death(up, down):
    return declare({"n": "0.."}, {"up": rule(up, "n += 1"), "down": rule(down, "n -= 1", "n > 0")})


def verdict_of(model, values=None):
    return check_ergodicity(compile_model(model, values))


def kind_of(model, values=None):
    verdict = verdict_of(model, values)
    if verdict.stable is False:
        return "null" if verdict.critical else "transient"
    return verdict.word


# With w(n) the product of up(k - 1) / down(k), a birth-death chain is transient if the sum of
# 1 / (up w) converges, and otherwise stable if the sum of w converges.
@pytest.mark.parametrize(
    ("up", "down", "kind"),
    [
        ("(n + 1)**2", "n * (n + 1.5)", "stable"),  # w ~ n**-1.5
        ("(n + 1)**2", "n * (n + 1)", "null"),  # w ~ 1 / n
        ("(n + 1)**2", "n * (n + 0.5)", "transient"),
        ("(n + 1)**3", "n**2 * (n + 1.5)", "transient"),  # w is summable, but it explodes
        ("n**2 + 1", "n**2", "stable"),
        ("n + 1", "n", "null"),
        ("n + 1.001", "n", "transient"),
        ("n + 1", "n + 1.001", "stable"),
        ("1", "1 + 1 / n", "null"),
        ("1", "1 + 1.000000000000000000001 / n", "stable"),
        ("1 + 1 / (n + 1)", "1", "null"),
        ("1 + 2 / (n + 1)", "1", "transient"),
        ("1", "1 + 1 / sqrt(n)", "stable"),
        ("1", "1 + 1 / log(n + 1)", "stable"),
        ("1", "1 + 1 / n + 2 / (n * log(n + 1))", "stable"),
        ("1", "1 + 1 / n + 1 / (n * log(n + 1))", "null"),
        ("1", "1 + 0.5**n", "null"),
        ("sqrt(n + 1)", "sqrt(n + 3)", "stable"),  # w ~ n**-1.5
        ("1000", "log(log(n + 3))", "stable"),
        ("n**0.000001 + 1", "1000", "transient"),
        ("2 / (n + 1)**3", "3 / n**3", "stable"),
        ("2**n", "2**n * 1.001", "stable"),
        ("10**500 * (n + 1)", "n**2", "stable"),
        ("1 + 1e-40", "1", "transient"),
    ],
)
def test_leading_terms_that_cancel(up, down, kind):
    assert kind_of(birth_death(up, down)) == kind


def test_a_stable_model_whose_leading_terms_cancel_is_not_called_unstable():
    model = birth_death("(n + 1)**2", "n * (n + 12)")  # w(n) = 1 / choose(n + 12, 12)
    assert ms.stationary(model).probability("n == 0") == pytest.approx(11 / 12, rel=1e-9)


@pytest.mark.parametrize(
    ("up", "down", "kind"),
    [
        ("1 + 5 * (n > 10**14)", "2", "transient"),
        ("1 + 5 * (n > 10**18)", "2", "transient"),
        ("1 + 5 * (sqrt(n) > 10**200)", "2", "transient"),
        ("1 + (log(n + 1) > 100)", "2", "null"),
        ("2 * (n != 10**15)", "1", "stable"),
        ("2 * (n < 10**18)", "1", "stable"),
        ("2 * (n < 10**10)", "1", "stable"),
        ("2", "min(n, 10**18) / 10**17", "stable"),
        ("11", "min(n, 10**18) / 10**17", "transient"),
        ("2", "1 + 5 * (n > 10**18)", "stable"),
        ("1", "2 * (n < 10**18)", "transient"),
        ("(n != 10**15) * (1 + 5 * (n > 10**16))", "2", "stable"),
        ("1 - n / 10**15 / 3", "2", "stable"),
        ("1 - 3 * n / 10**15", "2", "undecided"),  # the rate skips 0, and turns negative
    ],
)
def test_a_change_very_far_out(up, down, kind):
    assert kind_of(birth_death(up, down)) == kind


def test_what_a_far_change_means_for_the_stationary_law():
    with pytest.raises(ms.UnstableError, match=r"beyond n = 1.*rises at rate 6"):
        ms.stationary(birth_death("1 + 5 * (n > 10**14)", "2"))
    for up in (
        "1 + 5 * (10**14 < n < 10**18)",
        "1 + n / 1e15 / (1 + (n / 1e20)**2)",
    ):
        with pytest.raises(ms.LimitError, match="probability may gather there"):
            ms.stationary(birth_death(up, "2"))
    for up in ("1 * (n < 10**18)", "1 * (n < 10**9)", "(n != 10**15) * (1 + 5 * (n > 10**16))"):
        assert ms.stationary(birth_death(up, "2")).mean("n") == pytest.approx(1, rel=1e-10)


def test_a_far_change_with_two_unbounded_variables():
    def tandem(arrivals):
        rules = {
            "enter": rule(arrivals, "a += 1"),
            "move": rule("4", "a -= 1; b += 1", "a > 0"),
            "leave": rule("5", "b -= 1", "b > 0"),
        }
        return declare({"a": "0..", "b": "0.."}, rules)

    assert kind_of(tandem("1 + 9 * (a > 10**18)")) == "undecided"
    with pytest.raises(ms.AccuracyError, match="would still rise"):
        ms.stationary(tandem("1 + 9 * (a > 10**18)"))
    assert ms.stationary(tandem("1 * (a < 10**18)")).mean("a") == pytest.approx(1 / 3, rel=1e-10)


@pytest.mark.parametrize(
    ("servers", "theta", "kind"), [(1, "1", "null"), (1, "0.999", "transient"), (1, "5", "null")]
)
def test_a_retrial_queue_at_full_load(servers, theta, kind):
    """At lambda = mu the M/M/1 retrial queue is recurrent if and only if theta >= lambda."""
    values = {"c": servers, "lambda": servers, "mu": 1, "theta": theta}
    assert kind_of(ms.example("mmc_retrial"), values) == kind


@pytest.mark.parametrize(("extra", "kind"), [("0.9", "null"), ("1", "null"), ("1.1", "stable")])
def test_a_level_that_swaps_fast_with_a_phase(extra, kind):
    """The total n + j is a birth-death chain with the rates 1 and 1 + extra / (n + j)."""
    rules = {
        "arrive": rule("1", "n += 1"),
        "serve": rule(f"1 + {extra} / (n + j)", "n -= 1", "n > 0"),
        "leave": rule("3 * n", "n -= 1; j = 1", "j == 0"),
        "return": rule("n + 7", "n += 1; j = 0", "j == 1"),
    }
    assert kind_of(declare({"n": "0..", "j": "0..1"}, rules)) == kind


@pytest.mark.parametrize(("extra", "kind"), [("3.9", "null"), ("4", "null"), ("4.1", "stable")])
def test_batches_count_with_their_variance(extra, kind):
    """The drift is -extra / n and the variance 6 + 2, so 2 * extra / 8 must exceed 1."""
    rules = {
        "arrive": rule("geometric(k, 1/2)", "n += k", each="k in 1.."),
        "serve": rule(f"2 + {extra} / n", "n -= 1", "n > 0"),
    }
    assert kind_of(declare({"n": "0.."}, rules)) == kind


@pytest.mark.parametrize(("rate", "stable"), [(0.8027, True), (0.8028, False)])
def test_long_batches_end_in_the_right_phase(rate, stable):
    """A batch is odd with the probability 2/3, so the parity of n changes at 2 rate / 3 plus the
    rate of service, 1 or 3. Its mean equals 2 rate where 2 rate**2 + 4 rate = 4.5, at 0.80278."""
    rules = {
        "arrive": rule(f"{rate} * geometric(k, 1/2)", "n += k", each="k in 1.."),
        "serve": rule("1 + 2 * (n % 2)", "n -= 1", "n > 0"),
    }
    assert verdict_of(declare({"n": "0.."}, rules)).stable is stable


@pytest.mark.parametrize(
    ("mass", "service", "kind"),
    [
        ("k**-2", "2", "null"),
        ("k**-2.001", "2", "stable"),
        ("k**-1.5", "n", "stable"),
        ("k**-1.5", "sqrt(n)", "undecided"),
    ],
)
def test_a_long_batch_that_comes_only_to_an_empty_queue(mass, service, kind):
    rules = {
        "fill": rule(mass, "n += k", "n == 0", each="k in 1.."),
        "serve": rule(service, "n -= 1", "n > 0"),
    }
    assert kind_of(declare({"n": "0.."}, rules)) == kind


@pytest.mark.parametrize(("chance", "stable"), [(0, False), (1, True)])
def test_a_binomial_family_with_one_member(chance, stable):
    rules = {
        "arrive": rule("1", "n += 1"),
        "hit": rule("binomial(k, n, p)", "n -= k", each="k in 0..n"),
    }
    assert verdict_of(declare({"n": "0.."}, rules, {"p": chance})).stable is stable


@pytest.mark.parametrize("theta", [1, "1e-20"])
@pytest.mark.parametrize(("arrivals", "stable"), [(0.24, True), (0.26, False)])
def test_an_axis_with_rates_that_grow(theta, arrivals, stable):
    """The server of the orbit works only while an M/M/inf queue of load log(4) is empty."""
    rules = {
        "arrive": rule(arrivals, "n += 1"),
        "retry": rule(f"{theta} * n", "n -= 1; j = 1", "j == 0"),
        "serve": rule("1", "j = 0", "j == 1 and b == 0"),
        "come": rule("log(4)", "b += 1"),
        "go": rule("b", "b -= 1"),
    }
    assert verdict_of(declare({"n": "0..", "b": "0..", "j": "0..1"}, rules)).stable is stable


@pytest.mark.parametrize(
    "arrivals", ["0.7**n", "1 - (1 - 0.7**n)", "1 - (1 - 0.7**n) / 4 - 0.75 * (1 - 0.7**n)"]
)
def test_a_rate_that_is_a_power_of_the_level(arrivals):
    weights = [0.7 ** (n * (n - 1) / 2) for n in range(40)]
    result = ms.stationary(birth_death(arrivals, "1"))
    assert result.probability("n == 0") == pytest.approx(1 / sum(weights), rel=1e-12)
    assert result.report.stability.startswith("stable")


def test_a_logistic_rate_written_as_a_complement():
    plain = ms.stationary(birth_death("5 / (1 + exp(n - 20))", "1"))
    complement = ms.stationary(birth_death("5 * (1 - 1 / (1 + exp(20 - n)))", "1"))
    assert complement.mean("n") == pytest.approx(plain.mean("n"), rel=1e-12)
    assert complement.report.stability == plain.report.stability


def test_a_level_that_falls_in_every_phase_needs_no_averaging():
    rules = {
        "weather": rule("1", "j = 1 - j"),
        "birth": rule("1 + 3 * n", "n += 1"),
        "death": rule("n + (1 + j) * n**2 / 50", "n -= 1"),
    }
    assert kind_of(declare({"n": "0..", "j": "0..1"}, rules)) == "stable"


def test_a_rare_phase_decides_if_its_rate_grows():
    """All 400 servers are busy with a probability near 1e-869, but then the level takes off."""

    def with_overflow(rate):
        rules = {
            "come": rule("1", "j += 1", "j < 400"),
            "go": rule("j", "j -= 1"),
            "overflow": rule(rate, "n += 1", "j == 400"),
            "serve": rule("1", "n -= 1", "n > 0"),
        }
        return declare({"n": "0..", "j": "0..400"}, rules)

    assert kind_of(with_overflow("1")) == "stable"
    assert kind_of(with_overflow("sqrt(n + 1)")) == "transient"


@pytest.mark.parametrize(
    ("arrivals", "step"), [("geometric(k, 1/2) / 2", 2), ("2 / (k * (k + 1) * (k + 2))", 1)]
)
def test_batches_at_exactly_the_critical_load(arrivals, step):
    rules = {
        "arrive": rule(arrivals, f"n += {step} * k", each="k in 1.."),
        "serve": rule("1", f"n -= {step}", "n > 0"),
    }
    assert kind_of(declare({"n": "0.."}, rules)) == "null"


def test_a_catastrophe_that_strikes_half_of_the_queue():
    rules = {
        "arrive": rule("100", "n += 1"),
        "hit": rule("binomial(k, n // 2, 0.3)", "n -= k", each="k in 0..n // 2"),
    }
    assert kind_of(declare({"n": "0.."}, rules)) == "stable"


def test_resets_do_not_help_where_the_phase_stops_changing():
    rules = {
        "arrive": rule("1", "n += 1"),
        "switch": rule("0.5**n", "j = 1 - j"),
        "clear": rule("1", "n = 0", "j == 1"),
    }
    assert kind_of(declare({"n": "0..", "j": "0..1"}, rules)) == "undecided"


def test_a_general_clock_at_full_load():
    def queue(arrivals):
        rules = {
            "arrive": rule(arrivals, "n += 1"),
            "serve": clock("deterministic(1)", "n -= 1", "n > 0"),
        }
        return declare({"n": "0.."}, rules)

    assert kind_of(queue("1")) == "null"
    assert verdict_of(queue("1 + 1 / (n + 1)")).stable is False
    assert kind_of(queue("1 - 0.75 / (n + 1)")) == "undecided"  # the variance of the time decides


def frozen_rates(edges, size, level):
    """The mean rates up and down at one level, by exact elimination."""
    rates = [[mpq(0)] * size for _ in range(size)]
    for source, target, coefficient, power, _ in edges:
        rates[source][target] += coefficient * mpq(level) ** power
    for k in range(size - 1, 0, -1):
        total = sum(rates[k][:k])
        for i in range(k):
            rates[i][k] /= total
            for j in range(k):
                rates[i][j] += rates[i][k] * rates[k][j]
    shares = [mpq(1)]
    for k in range(1, size):
        shares.append(sum(shares[i] * rates[i][k] for i in range(k)))
    flows = [(jump, shares[s] * c * mpq(level) ** p / sum(shares)) for s, _, c, p, jump in edges]
    return [sum(flow for jump, flow in flows if jump == direction) for direction in (1, -1)]


@pytest.mark.parametrize("seed", range(30))
def test_mean_rates_on_several_time_scales(seed):
    draw = random.Random(seed)
    size = draw.randint(2, 6)
    pairs = [(i, (i + 1) % size) for i in range(size)]
    pairs += [(draw.randrange(size), draw.randrange(size)) for _ in range(size + 2)]
    edges = [
        (*pair, draw.randint(1, 9), draw.choice([0, 0, 1, 2, -1]), draw.choice([-1, 0, 1]))
        for pair in pairs
    ]
    edges += [(0, 0, 1, 0, 1), (1, 1, 1, 0, -1)]
    rules = {
        f"r{k}": rule(f"{c} * (n + 1)**({p})", f"n = max(n + {jump}, 0); j = {t}", f"j == {s}")
        for k, (s, t, c, p, jump) in enumerate(edges)
    }
    tail = compile_model(declare({"n": "0..", "j": f"0..{size - 1}"}, rules), None).tail
    (drift,) = DriftTest(tail, same_mean(1)).drifts
    level = 10**40
    expected = frozen_rates(edges, size, level)
    for term, exact in zip((drift.up, drift.down), expected, strict=True):
        if term is None:
            assert exact < max(expected) / level**2
        else:
            assert math.isclose(term.coefficient, exact / mpq(level) ** term.scale.power)


def test_states_that_take_no_time_do_not_slow_the_mean_rates():
    # A pair takes two servers at once, so its clocks are started one by one, in instant states.
    model = ms.Model({}, {"n": "0..", "j": "0..2"})
    model.rule("arrive", rate=0.3, do="n += 1")
    model.rule("start", when="n > 0 and j == 0", rate=1, do="n -= 1; j = 2")
    model.rule("serve", after="hyperexponential([0.5, 0.5], [2, 2])", copies="j", do="j -= 1")
    assert compile_model(model, None).instance.model.instant is not None
    cycle = 1 + 1 / 4 + 1 / 2  # the wait for a start, then the longer of two services
    assert verdict_of(model).rates == pytest.approx((0.3, 1 / cycle), rel=1e-12)
