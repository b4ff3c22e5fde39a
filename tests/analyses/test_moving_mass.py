"""Transients on a window that moves with the mass, and under clocks that keep to a timetable."""

import math
import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

import markovspec as ms
from conftest import clock, rule
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.transient.diagonals import DiagonalSum, by_diagonals
from markovspec_backends import Float64

MOVING = "uniformization on a moving window"
TIMETABLE = "uniformization between the firings of clocks"
QUEUE = {"n": "0.."}
DEATHS = ms.Model({}, QUEUE, rules={"die": rule("n", "n -= 1")}, start={"n": 6000})


def agree(found, true):
    np.testing.assert_allclose(np.array(found, dtype=float), true, rtol=1e-10, atol=0)


def test_a_start_far_from_zero():
    times = np.array([0.2, 0, 0.1])
    course = ms.transient(DEATHS, times=times)
    agree(course.mean("n"), 6000 * np.exp(-times))
    assert course.report.method == MOVING
    assert course.report.states < 4000
    assert 0 < course.report.error < 1e-10
    agree(course.accumulated("n"), -6000 * np.expm1(-times))
    agree(course.accumulated("throughput(die)"), -6000 * np.expm1(-times))
    true = scipy.stats.binom(6000, math.exp(-0.2))
    law = course.distribution("n")[0]
    agree([law.pmf(4900), law.sf(4950)], [true.pmf(4900), true.sf(4950)])
    agree([law.variance(), law.quantile(0.9)], [true.var(), true.ppf(0.9)])
    agree(pickle.loads(pickle.dumps(course)).mean("n"), 6000 * np.exp(-times))


def test_what_was_dropped_counts_for_each_question():
    course = ms.transient(DEATHS, times=[0.1])
    alive = math.exp(-0.1)
    true = scipy.stats.binom(6000, alive)
    agree(course.probability("n > 5750"), true.sf(5750))  # about 1e-55, behind the mass
    agree(course.probability("n <= 4900"), true.cdf(4900))  # about 1e-96, ahead of it
    assert course.report.method == MOVING
    # The terms of this mean peak 12 standard deviations away from the mass.
    agree(course.mean("2**(n - 5500)"), math.exp(6000 * math.log1p(alive) - 5500 * math.log(2)))


def test_a_large_value_in_a_state_that_no_window_has_held():
    model = ms.Model({}, {"n": "0..20000"}, rules={"come": rule("100", "n += 1", "n < 20000")})
    course = ms.transient(model, times=[10])
    true = 1000 + 1e90 * scipy.stats.poisson(1000).sf(1699)
    agree(course.mean("n + 1e90 * (n >= 1700)"), true)
    assert course.report.method == MOVING


def test_growth_without_bound():
    model = ms.Model({}, QUEUE, rules={"split": rule("n", "n += 1")}, start={"n": 1})
    course = ms.transient(model, times=[4.5])
    agree(course.mean("n"), math.exp(4.5))
    agree(course.mean("n**2"), 2 * math.exp(9) - math.exp(4.5))
    assert course.report.method == MOVING


def test_an_epidemic():
    size = 111
    rules = {"infect": rule("s * i / 200", "s -= 1; i += 1"), "recover": rule("i / 4", "i -= 1")}
    model = ms.Model({}, {"s": "0..110", "i": "0..110"}, rules=rules, start={"s": 107, "i": 3})
    s, i = np.divmod(np.arange(size**2), size)
    infect = s * i / 200 * (s + i < size)
    diagonals = [-infect - i / 4, i[1:] / 4, infect[size - 1 :]]
    transposed = scipy.sparse.diags(diagonals, [0, 1, size - 1], format="csr")
    true = scipy.sparse.linalg.expm_multiply(12 * transposed, 1.0 * ((s == 107) & (i == 3)))
    course = ms.transient(model, times=[12])
    agree([course.mean("i")[0], course.probability("i == 0")[0]], [true @ i, true @ (i == 0)])
    assert course.report.method == MOVING


def test_moving_in_slots_from_a_random_start():
    rules = {"come": {"probability": 0.6, "do": "n += 1"}}
    rules["go"] = {"probability": 0.25, "do": "n -= 1", "when": "n > 0"}
    model = ms.Model({}, QUEUE, rules=rules, time="discrete")
    course = ms.transient(model, times=[1, 2000], start=[(0.5, {"n": 5000}), (0.5, {"n": 6000})])
    agree(course.mean("n"), [5500.35, 6200])
    agree(course.accumulated("n"), [5500, 2000 * 5500 + 0.35 * 1999 * 1000])
    agree(course.accumulated("throughput(go)"), [0.25, 500])
    assert course.report.method == MOVING


def test_moving_with_phases_and_batches():
    rules = {"come": rule("100 * 0.5**k", "n += k") | {"each": "k in 1.."}}
    rules["go"] = clock("erlang(2, 400)", "n -= 1", "n > 0")
    course = ms.transient(ms.Model({}, QUEUE, rules=rules, start={"n": 6000}), times=[1])
    agree(course.mean("n"), 6000 + 200 - (200 - 1 / 4))  # the renewal function of Erlang times
    assert course.report.method == MOVING


def test_mass_at_rest_is_handed_to_a_fixed_window():
    rules = {"come": rule("500", "n += 1", "n < 10000"), "go": rule("n", "n -= 1")}
    course = ms.transient(ms.Model({}, {"n": "0..10000"}, rules=rules), times=[1e7])
    agree(course.mean("n"), 500)


def test_a_fault_that_the_mass_reaches_is_an_error():
    model = ms.Model({}, {"n": "0..20000"}, rules={"come": rule("1000", "n += 1")})
    with pytest.raises(ms.ModelError, match="20000"):
        ms.transient(model, times=[5], start={"n": 17000})


def test_steps_along_diagonals():
    """With gaps in the diagonals, and with far entries in both directions."""
    size = 3000
    random = np.random.default_rng(1)
    source = np.concatenate([np.arange(size), np.arange(600, size), np.arange(0, size - 1, 2)])
    target = np.concatenate([np.arange(size), np.arange(size - 600), np.arange(1, size, 2)])
    source = np.append(source, np.arange(1, size))
    target = np.append(target, np.arange(size - 1))
    far = random.integers(size, size=(2, 50))
    for ends in (np.sort(far, axis=0), far):
        edges = np.append(source, ends[0]), np.append(target, ends[1])
        entries = random.random(len(edges[0]))
        transposed = scipy.sparse.csr_matrix((entries, edges[::-1]), (size, size))
        vector = random.random(size)
        weights = random.random(20) * (np.arange(20) > 4)
        series = DiagonalSum(by_diagonals(Graph(size, *edges, entries), 0 * vector), vector, 0.5)
        true = 0.5 * vector
        for weight in weights:
            vector = transposed @ vector
            true += weight * vector
        series.add(weights[:3], 0.0, Float64())
        series.add(weights[3:], 0.0, Float64())
        agree(series.total, true)


def test_long_fixed_times():
    """Calls come at the rate of the shift, and each ends at the rate 0.1."""
    rules = {"come": rule("rates[shift]", "n += 1"), "go": rule("n / 10", "n -= 1")}
    rules["change"] = clock("deterministic(hours[shift])", "shift = (shift + 1) % 3")
    shifts = {"rates": [2, 0, 1], "hours": [10, 20.001, 70]}
    model = ms.Model(shifts, {"n": "0..", "shift": "0..2"}, rules=rules)
    course = ms.transient(model, times=[10, 105])
    periods = [(2, 0, 10), (1, 30.001, 100.001), (2, 100.001, 105)]
    late = sum(10 * r * (math.exp(b / 10 - 10.5) - math.exp(a / 10 - 10.5)) for r, a, b in periods)
    agree(course.mean("n"), [20 * (1 - math.exp(-1)), late])
    agree(course.probability("shift == 1"), [1, 0])  # a firing at the very time has happened
    agree(course.accumulated("throughput(change)"), [1, 3])
    assert course.report.method == TIMETABLE


@pytest.mark.parametrize(
    ("law", "true"),
    [
        ("pareto(2.5, 1)", scipy.stats.pareto(2.5)),
        ("lognormal(0, 0.05)", scipy.stats.lognorm(0.05)),
        ("gamma(0.3, 1)", scipy.stats.gamma(0.3)),
    ],
)
def test_the_law_of_one_clock(law, true):
    model = ms.Model({}, {"x": "0..1"}, rules={"ring": clock(law, "x = 1", "x == 0")})
    passage = ms.first_passage(model, to="x == 1")
    times = [0.5, 1.001, 2]
    agree(passage.cdf(times), true.cdf(times))
    agree(passage.sf(times), true.sf(times))


def test_one_clock_with_rules_before_against_and_after_it():
    rules = {
        "ring": clock("pareto(1.5, 1)", "x = 1", "x == 0"),
        "cancel": rule("0.5 * y", "x = 2", "x == 0"),
        "flip": rule("1", "y = 1 - y", "x == 0"),
        "end": rule("3", "x = 2", "x == 1"),
    }
    course = ms.transient(ms.Model({}, {"x": "0..2", "y": "0..1"}, rules=rules), times=[2.5])

    def rung_at(u):
        running = scipy.linalg.expm(u * np.array([[-1, 1], [1, -1.5]]))[0].sum()
        return 1.5 * u**-2.5 * running * math.exp(-3 * (2.5 - u))

    agree(course.probability("x == 1"), scipy.integrate.quad(rung_at, 1, 2.5, epsrel=1e-13)[0])
    assert course.report.method == TIMETABLE


@pytest.mark.parametrize("restarts", [True, False])
def test_a_clock_that_a_jump_starts_has_no_timetable(restarts):
    rules = {"ring": clock("deterministic(1)", "x = 1", f"x == 0 and y >= {1 - restarts}")}
    rules["flip"] = rule("1", "y = 1", "y == 0") | ({"restart": "ring"} if restarts else {})
    course = ms.transient(ms.Model({}, {"x": "0..1", "y": "0..1"}, rules=rules), times=[1.5])
    flipped_early = 1 - math.exp(-0.5)
    agree(course.mean("x"), flipped_early + restarts * math.exp(-1))
    assert course.report.method != TIMETABLE


def test_a_long_course_leaves_out_the_states_without_mass():
    """A long orbit with many idle servers is too rare to matter, until it is asked about."""
    model = ms.example("mmc_retrial")
    values = {"c": 40, "lambda": 34}
    course = ms.transient(model, values, times=[400])
    long_run = ms.stationary(model, values)
    agree(course.mean("n"), long_run.mean("n"))
    assert course._timeline._latest.used.mean() < 0.7
    rare = "n > 20 and j < 5"
    agree(course.probability(rare), long_run.probability(rare))
