"""Many phases, many dimensions and long times, also on models that fool iterations."""

import io
import math
import re
import sys
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import brute
import markovspec as ms
from conftest import close, declare, load, rule
from markovspec.solvers.gth.factorization import ByRows, HubsLast
from markovspec.solvers.levels.finite_qbd import Eliminations
from markovspec.solvers.levels.low_rank import ByLevels
from markovspec.solvers.method import Unsuitable
from markovspec.support import progress as _progress


def refuse(method):
    raise Unsuitable


def two_kinds(c):
    """Calls that end in one of two ways, with instant retrials: the orbit is a queue."""
    return {
        "arrive": rule(f"0.6 * {c}", "j += 1", f"j + w < {c}"),
        "block": rule(f"0.6 * {c}", "n += 1", f"j + w == {c}"),
        "retry": rule("2 * n", "n -= 1; j += 1", f"j + w < {c}"),
        "switch": rule("j", "j -= 1; w += 1"),
        "end": rule("j", "j -= 1"),
        "wrap": rule("2 * w", "w -= 1"),
    }


def test_many_phases_of_which_few_rise(monkeypatch):
    """Whatever the retrials, Little's law gives the servers of each kind."""
    model = declare({"n": "0..", "j": "0..22", "w": "0..22"}, two_kinds(22))
    questions = [
        lambda: ms.stationary(model, method="truncation").probability("n > 30"),
        lambda: ms.first_passage(model, to="n >= 15").moment(2),
        lambda: ms.max_level(model, of="n", idle="n == 0", start={"j": 5}).sf(25),
    ]
    found = ms.stationary(model, method="truncation")
    assert "low rank" in found.report.method
    close(found.mean("j"), 6.6)
    close(found.mean("w"), 3.3)
    quick = [question() for question in questions]

    monkeypatch.setattr(ByLevels, "cost", refuse)
    for value, question in zip(quick, questions, strict=True):
        close(value, question())


def independent(up, top=17, **others):
    rules = {}
    for name, rate in zip("abc", up, strict=True):
        rules[f"{name}_up"] = rule(rate, f"{name} += 1", f"{name} < {top}")
        rules[f"{name}_down"] = rule(1, f"{name} -= 1", f"{name} > 0")
    return declare(dict.fromkeys("abc", f"0..{top}"), rules | others)


def geometric(ratio, top):
    weights = [Fraction(str(ratio)) ** k for k in range(top + 1)]
    return [weight / sum(weights) for weight in weights]


@pytest.fixture
def iterating(monkeypatch):
    """Let small chains try the iteration first."""
    monkeypatch.setattr(Eliminations, "lose_to_iteration", lambda self, *_: self.graph.size > 2000)


@pytest.mark.parametrize("digits", [None, 30])
def test_an_iteration_keeps_tiny_probabilities(iterating, digits):
    found = ms.stationary(independent((1e-6, 0.9999, 30)), digits=digits)
    assert "checked" in found.report.method
    corner = geometric(1e-6, 17)[17] * geometric(0.9999, 17)[3] * geometric(30, 17)[0]
    close(found.probability("a == 17 and b == 3 and c == 0"), corner, 1e-30 if digits else 1e-12)


@pytest.mark.parametrize("hidden", [False, True])
def test_an_iteration_is_not_fooled_by_clusters(iterating, hidden):
    """Two halves of the cube are joined at the rate 1e-12, along a coordinate or across all."""
    side = "(a + b + c <= 25)" if hidden else "(a <= 8)"
    up, down = side.replace("<=", "=="), side.replace("<=", "- 1 ==")
    rules = {}
    for name in "abc":
        slow = hidden or name == "a"
        rules[f"{name}_up"] = rule(
            f"3e-12 if {up} and {slow} else 1", f"{name} += 1", f"{name} < 17"
        )
        rules[f"{name}_down"] = rule(
            f"1e-12 if {down} and {slow} else 1", f"{name} -= 1", f"{name} > 0"
        )
    close(ms.stationary(declare(dict.fromkeys("abc", "0..17"), rules)).probability(side), 0.25)


def test_an_iteration_is_not_fooled_by_a_valley(iterating):
    rates = {"a_up": rule("0.01 if a < 8 else 100", "a += 1", "a < 17")}
    weights = np.cumprod([1.0] + [0.01] * 8 + [100] * 9)
    close(
        ms.stationary(independent((1, 0.5, 1), **rates)).mean("a"),
        weights @ np.arange(18) / weights.sum(),
    )


def test_passages_in_three_dimensions(iterating):
    model, line = (
        independent((0.8, 0.5, 1.1)),
        {"up": rule(0.8, "a += 1", "a < 17"), "down": rule(1, "a -= 1", "a > 0")},
    )
    found, chain = ms.first_passage(model, to="a == 12"), brute.from_rules({"a": "0..17"}, line)
    for order, value in enumerate(chain.passage("a == 12", order=2)):
        close(found.moment(order), value)
    assert "checked" in found.report.method


def test_two_unbounded_variables_in_heavy_traffic():
    """Two infinite-server stations in a loop have independent Poisson counts."""
    rules = {
        "enter": rule(40, "a += 1"),
        "move": rule("a", "a -= 1; b += 1"),
        "back": rule("b", "b -= 1; a += 1"),
        "leave": rule("b", "b -= 1"),
    }
    found = ms.stationary(declare({"a": "0..", "b": "0.."}, rules))
    assert "multifrontal" in found.report.method
    close(found.mean("a * b"), 80 * 40)
    close(found.probability("a == 0 and b == 0"), math.exp(-120))


def test_long_and_stiff_times():
    """Independent queues with infinitely many servers, of which one is a million times faster."""
    rules = {
        "a_up": rule(0.03, "a += 1"),
        "a_down": rule("a / 1000", "a -= 1"),
        "b_up": rule(2e4, "b += 1", "b < 70"),
        "b_down": rule("1000 * b", "b -= 1"),
    }
    times = [1, 500, 1e4, 1e9]
    found = ms.transient(declare({"a": "0..", "b": "0..70"}, rules), times=times)
    means = [30 * -math.expm1(-time / 1000) for time in times]
    assert found.mean("a") == pytest.approx(means, rel=1e-10)
    assert found.probability("a == 0") == pytest.approx(np.exp(-np.array(means)), rel=1e-10, abs=0)
    assert "Krylov" in found.report.method


@pytest.mark.parametrize("closed", [False, True])
def test_waves_are_not_lost(closed):
    """A long Erlang chain, and a cycle, beside a fast variable that makes them stiff."""
    rules = {
        "step": rule(1, "a = (a + 1) % 300" if closed else "a += 1", None if closed else "a < 299"),
        "up": rule(60, "b += 1", "b < 9"),
        "down": rule("20 * b", "b -= 1"),
    }
    time = 3100 if closed else 280
    found = ms.transient(declare({"a": "0..299", "b": "0..9"}, rules), times=[time])
    counts = np.arange(6000)
    place = counts % 300 if closed else np.minimum(counts, 299)
    masses = [
        mpmath.exp(k * mpmath.log(time) - time - mpmath.loggamma(k + 1)) for k in map(int, counts)
    ]
    close(found.mean("a")[0], float(place @ masses / sum(masses)), 1e-9)


def test_the_distribution_of_a_long_passage():
    """A stiff partner that the passage does not depend on."""
    line = {"up": rule(0.5, "a += 1", "a < 30"), "down": rule(1, "a -= 1", "a > 0")}
    fast = {"fill": rule(3000, "b += 1", "b < 99"), "drain": rule("100 * b", "b -= 1")}
    found = ms.first_passage(declare({"a": "0..30", "b": "0..99"}, line | fast), to="a == 24")
    alone = ms.first_passage(declare({"a": "0..30"}, line), to="a == 24", digits=15)
    close(found.quantile(0.5), alone.quantile(0.5), 1e-9)
    close(found.cdf(300), alone.cdf(300))


def test_a_derivative_with_batches_and_a_clock():
    """In the M[X]/D/1 retrial queue the mean orbit is linear in 1 / theta."""
    slope = ms.sensitivity(load("batch_mg1_retrial"), of="orbit", wrt="theta")
    close(slope, -0.3 * (0.5 + 1 / 0.6 - 1) / (1 - 0.5) / 0.5**2)


def test_long_work_shows_its_progress(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(_progress, "DELAY", 0)
    for terminal in (False, True):
        stream = io.StringIO()
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        ms.stationary(ms.example("tandem"))
        assert ("Eliminating" in stream.getvalue()) == terminal


def test_the_memory_that_a_refusal_names_is_enough(limit):
    limit("memory", 2e7)
    with pytest.raises(
        ms.LimitError, match=r"needs 0\.\d+ GB, above the limit memory = 0.02 GB"
    ) as refusal:
        ms.stationary(load("closed_ring"), {"N": 22})
    limit("memory", float(re.search(r"--limit memory=(\S+)\)", str(refusal.value))[1]))
    close(ms.stationary(load("closed_ring"), {"N": 22}).mean("a"), 22 / 6)


def test_a_refusal_names_a_tolerance_that_gets_an_answer(limit):
    limit("levels", 700)
    model = declare({"n": "0.."}, {"up": rule(0.97, "n += 1"), "down": rule(1, "n -= 1", "n > 0")})
    with pytest.raises(ms.LimitError, match="tol=") as refusal:
        ms.stationary(model, method="truncation")
    tol = float(re.search(r"tol=(\S+)\.$", str(refusal.value))[1])
    close(ms.stationary(model, method="truncation", tol=tol).probability("n == 0"), 0.03, tol)


def test_a_refusal_says_only_what_is_known():
    """The model is stable, but its mass lies at ten thousand in both variables."""
    with pytest.raises(ms.MarkovSpecError) as refusal:
        ms.stationary(load("erlang_retrial_times"))
    assert not re.search("unstable|infinite|heavy", str(refusal.value))


def test_many_small_variables():
    """Thirteen machines with one repairer for each, who all work at a pace that falls with the
    number of broken ones. The chain is reversible, so it has a product form."""
    names = [f"x{i}" for i in range(13)]
    broken = " + ".join(names)
    rules = {}
    for i, name in enumerate(names):
        rules[f"fail{i}"] = rule(f"{i + 1} / 400", f"{name} = 1", f"{name} == 0")
        rules[f"mend{i}"] = rule(f"1 / ({broken})", f"{name} = 0", f"{name} == 1")
    found = ms.stationary(declare(dict.fromkeys(names, "0..1"), rules))
    symmetric_sums = np.poly([-(i + 1) / 400 for i in range(13)])
    weights = symmetric_sums * [math.factorial(count) for count in range(14)]
    assert "checked" in found.report.method
    close(found.probability(f"{broken} == 13"), weights[13] / weights.sum())
    close(found.mean(broken), weights @ np.arange(14) / weights.sum())


@pytest.mark.parametrize("paces", [(1, 1, 1e-6), (1e-8, 1, 1e-4)])
def test_a_nearly_decomposable_chain_is_iterated(iterating, paces):
    """Each queue's pace depends on the next one's length, which keeps the product form."""
    rules = {}
    for name, other, pace, ratio in zip("abc", "bca", paces, (0.9, 0.3, 1.2), strict=True):
        speed = f"{pace} * (1 + {other} / 9)"
        rules[f"{name}_up"] = rule(f"{ratio} * {speed}", f"{name} += 1", f"{name} < 17")
        rules[f"{name}_down"] = rule(speed, f"{name} -= 1", f"{name} > 0")
    found = ms.stationary(declare(dict.fromkeys("abc", "0..17"), rules))
    assert "checked" in found.report.method
    corner = geometric(0.9, 17)[2] * geometric(0.3, 17)[17] * geometric(1.2, 17)[0]
    close(found.probability("a == 2 and b == 17 and c == 0"), corner, 1e-12)


def test_a_slow_unbounded_queue_beside_fast_ones(iterating):
    """The error of its truncation needs the response of a nearly decomposable chain."""
    rules = {
        "c_up": rule("4e-7 * (1 + a)", "c += 1"),
        "c_down": rule("1e-6 * (1 + a)", "c -= 1", "c > 0"),
    }
    for name in "ab":
        rules[f"{name}_up"] = rule(0.9, f"{name} += 1", f"{name} < 9")
        rules[f"{name}_down"] = rule(1, f"{name} -= 1", f"{name} > 0")
    model = declare({"a": "0..9", "b": "0..9", "c": "0.."}, rules)
    found = ms.stationary(model, method="truncation")
    close(found.probability("c >= 30"), 0.4**30)
    assert "checked" in found.report.method


def test_wide_levels_that_fill_in_are_dissected_without_a_trial(monkeypatch):
    monkeypatch.setattr(ByRows, "cost", lambda self: pytest.fail("sparse rows were tried"))
    monkeypatch.setattr(HubsLast, "cost", refuse)
    rules = {}
    for name, up in ("a", 0.9), ("b", 0.8):
        rules[f"{name}_up"] = rule(up, f"{name} += 1", f"{name} < 170")
        rules[f"{name}_down"] = rule(1, f"{name} -= 1", f"{name} > 0")
    found = ms.stationary(declare(dict.fromkeys("ab", "0..170"), rules))
    corner = geometric(0.9, 170)[170] * geometric(0.8, 170)[170]
    close(found.probability("a == 170 and b == 170"), corner)
