"""Waits and passages whose structure spares a large chain, and sequences of probabilities."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import markovspec as ms
from markovspec.analyses import transient
from markovspec.analyses.passages import choice, line_sweeps
from markovspec.analyses.paths import customer_paths
from markovspec.analyses.results import averages, random_time

QUEUE = {"n": "0.."}
LOAD = Fraction(9999, 10000)
SERVE = {"when": "n > 0", "rate": 1, "do": "n -= 1"}


def close(expected):
    return pytest.approx(expected, rel=1e-10, abs=0)


def queue(variables=QUEUE, time="continuous", **rules):
    return ms.Model({}, variables, rules=rules, time=time)


def arrivals(rate):
    return {"rate": str(rate), "do": "n += 1"}


def service(law):
    return {"when": "n > 0", "after": law, "do": "n -= 1"}


def busy_period(model, **options):
    return ms.first_passage(model, **{"to": "n == 0", "start": {"n": 1}} | options)


def test_a_caller_in_line_is_followed_without_those_who_will_redial():
    centre = ms.example("call_centre")
    values = {"lambda": 4, "mu": 0.2, "c": 20, "K": 32, "gamma": 0.5}
    wait = ms.waiting_time(centre, values, of="waiting", order={"serve": "fifo"}, arrivals="call")
    assert wait.report.states == 12
    # At place p the line moves at the rate c mu + (p - 1) gamma, and the caller leaves at gamma.
    seen = ms.stationary(centre, values).before("call").distribution("j").pmf(range(32))
    reaches_agent = [4 / (4 + 0.5 * max(j - 19, 0)) for j in range(20, 32)]
    assert wait.probability("serve") == close(seen[20:] @ reaches_agent)


def test_a_variable_that_changes_the_service_stays_in_the_chain_of_a_wait():
    rules = {
        "call": {"when": "j < 5", "rate": 1, "do": "j += 1"},
        "serve": {"when": "j > 0", "rate": "1 + fast", "do": "j -= 1"},
        "switch": {"rate": "1 + hour", "do": "fast = 1 - fast"},
        "tick": {"rate": 1, "do": "hour = 1 - hour"},
        "count": {"rate": "j", "do": "tally = (tally + 1) % 3"},
    }
    model = queue({"j": "0..5", "fast": "0..1", "hour": "0..1", "tally": "0..2"}, **rules)
    wait = ms.waiting_time(model, of="j", order="fifo")
    long_run = ms.stationary(model)
    assert wait.report.states == 5 * 2 * 2
    assert wait.mean() == close(long_run.mean("j") / long_run.throughput("call"))


@pytest.mark.parametrize(
    ("serve", "moments"),
    [
        (SERVE, (2, 6)),
        (service("erlang(2, 2)"), (Fraction(3, 2), 3)),
        (service("deterministic(1)"), (1, 1)),
    ],
)
def test_a_busy_period_in_heavy_traffic_has_the_moments_of_takacs(serve, moments):
    second, third = moments
    busy = busy_period(queue(arrive=arrivals(LOAD), serve=serve))
    idle = 1 - LOAD
    assert busy.mean() == close(float(1 / idle))
    assert busy.moment(2) == close(float(second / idle**3))
    assert busy.moment(3) == close(float(third / idle**4 + 3 * LOAD * second**2 / idle**5))
    assert busy.accumulated("throughput(serve)") == close(float(1 / idle))
    assert busy.report.method == choice.BY_G


def test_a_busy_period_just_above_saturation():
    busy = busy_period(queue(arrive=arrivals(1 / LOAD), serve=SERVE), start={"n": 3})
    assert busy.probability == close(float(LOAD**3))
    assert busy.mean() == math.inf
    assert busy.mean(conditional=True) == close(float(3 / (1 / LOAD - 1)))
    assert busy.report.method == choice.BY_G


MODULATED = {"n": "0..", "j": "0..2"}
SWITCH = {"rate": "0.3 + j", "do": "j = (j + 1) % 3"}
BATCHES = {"each": "k in 1..", "rate": "0.3 * geometric(k, 0.5)", "do": "n += k"}
PAIRS = {"when": "n > 0", "rate": 1, "do": "n = max(n - 2, 0)"}
STRUCTURES = {
    "phases": (queue(MODULATED, a=arrivals("0.4 + 0.5 * j"), s=SERVE, j=SWITCH), {}),
    "taboo": (
        queue(MODULATED, a=arrivals("0.4 + 0.5 * j"), s=SERVE, j=SWITCH),
        {"start": [(0.5, {"n": 9}), (0.5, {"n": 1})], "avoid": "n == 2 and j == 1"},
    ),
    "transient": (queue(MODULATED, a={"rate": "0.5 + j", "do": "n += 2"}, s=SERVE, j=SWITCH), {}),
    "batches": (queue(MODULATED, a=BATCHES, s=SERVE | {"rate": "0.8 + j"}, j=SWITCH), {}),
    "both ways": (queue(a={"rate": 0.45, "do": "n += 3"}, s=PAIRS), {}),
    "disasters": (queue(a=arrivals(1), s=SERVE, d={"rate": 0.05, "do": "n = min(n, 2)"}), {}),
    "renewals": (queue(a={"after": "uniform(1, 2)", "do": "n += 1"}, s=SERVE), {}),
    "slots": (
        queue(
            time="discrete",
            a={"probability": 0.3, "do": "n += 1"},
            s={"when": "n > 0", "probability": 0.5, "do": "n -= 1"},
        ),
        {},
    ),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_matrix_g_agrees_with_a_truncation(name, monkeypatch):
    model, options = STRUCTURES[name]

    def results(much_lost):
        monkeypatch.setattr(choice, "MUCH_LOST", much_lost)
        busy = busy_period(model, **options)
        moments = [busy.moment(order, conditional=True) for order in (1, 2, 3)]
        assert (busy.report.method == choice.BY_G) == (much_lost == 0)
        counted = busy.accumulated("throughput(a)", conditional=True)
        timed = busy.accumulated("j" if "j" in model.variables else "2", conditional=True)
        return [busy.probability, *moments, counted, timed]

    assert results(0) == close(results(1))


def long_line(length):
    step = {"when": f"n < {length}", "probability": 0.3, "do": "n += 1"}
    line = queue({"n": f"0..{length}"}, time="discrete", step=step)
    return ms.first_passage(line, to=f"n == {length}")


def test_the_moments_of_a_very_long_passage_stay_in_floats():
    length = 100_000
    passage = long_line(length)
    assert passage.mean() == pytest.approx(length / 0.3, rel=1e-14)
    assert passage.moment(2) == pytest.approx(length * (length + 0.7) / 0.09, rel=1e-14)
    assert passage.report.numbers == long_line(1).report.numbers


@pytest.fixture
def one_pass_only(monkeypatch):
    monkeypatch.delattr(random_time.RandomTime, "_by_itself")


@pytest.mark.usefixtures("one_pass_only")
def test_the_slots_of_a_long_passage_are_negative_binomial():
    passage = long_line(1500)
    law = stats.nbinom(1500, 0.3, loc=1500)
    slots = np.arange(3000, 7000, 50)
    assert passage.quantile([0.01, 0.9]).tolist() == law.ppf([0.01, 0.9]).tolist()
    assert passage.pmf(slots) == close(law.pmf(slots))
    assert passage.cdf(slots) == close(law.cdf(slots))
    assert passage.sf(slots) == close(law.sf(slots))
    assert passage.pmf([10, 5000.5]).tolist() == [0, 0]


@pytest.mark.usefixtures("one_pass_only")
def test_a_wait_at_many_times_keeps_the_digits_of_each():
    wait = ms.waiting_time(queue(a=arrivals(0.5), s=SERVE), of="n", order="fifo")
    times = np.append(np.geomspace(1e-12, 120, 39), 0).reshape(2, 20)
    assert wait.sf(times) == close(np.exp(-times / 2))
    assert wait.cdf(times) == close(-np.expm1(-times / 2))


INFINITE_SERVERS = queue(a=arrivals(100), s={"rate": "n", "do": "n -= 1"})
TANDEM = queue(
    {"n": "0..", "m": "0.."},
    a=arrivals(1),
    move={"when": "n > 0", "rate": 3, "do": "n -= 1; m += 1"},
    leave={"when": "m > 0", "rate": 3, "do": "m -= 1"},
)


@pytest.mark.parametrize(
    ("model", "view", "expr", "law", "points"),
    [
        (queue(a=arrivals(0.9), s=SERVE), None, "n", stats.geom(0.1, loc=-1), range(-2, 3000, 3)),
        (INFINITE_SERVERS, None, "n", stats.poisson(100), range(400)),
        (INFINITE_SERVERS, "before", "n", stats.poisson(100, loc=1), range(300)),
        (INFINITE_SERVERS, "after", "n", stats.poisson(100), range(300)),
        (TANDEM, None, "n + m", stats.nbinom(2, 2 / 3), range(30)),
    ],
)
def test_a_marginal_at_many_points_takes_one_pass(model, view, expr, law, points, monkeypatch):
    asked = []
    by_itself = averages._Marginal._mass
    monkeypatch.setattr(
        averages._Marginal, "_mass", lambda *given: asked.append(given) or by_itself(*given)
    )
    long_run = ms.stationary(model)
    marginal = (getattr(long_run, view)("s") if view else long_run).distribution(expr)
    assert marginal.pmf(points) == close(law.pmf(points))
    assert marginal.cdf(points) == close(law.cdf(points))
    assert marginal.sf(points) == close(law.sf(points))
    assert len(asked) == 3 * 2  # the ends only


def test_values_that_recur_at_all_levels():
    marginal = ms.stationary(queue(a=arrivals(0.5), s=SERVE)).distribution("n % 10")
    assert marginal.pmf(range(10)) == close(0.5 ** np.arange(1, 11) / (1 - 0.5**10))


def test_many_counts_of_retrials_are_those_asked_one_by_one():
    count = ms.waiting_time(ms.example("mmc_retrial"), of="n", count="retry").count
    for function in (count.pmf, count.cdf, count.sf):
        assert function(range(-1, 12)) == close([function(k) for k in range(-1, 12)])


def test_a_transient_marginal_at_many_points_takes_one_pass(monkeypatch):
    asked = []
    by_itself = transient._AtTime._mass
    monkeypatch.setattr(
        transient._AtTime, "_mass", lambda *given: asked.append(given) or by_itself(*given)
    )
    marginal = ms.transient(INFINITE_SERVERS, times=[0.5]).distribution("n")[0]
    law = stats.poisson(-100 * math.expm1(-0.5))
    points = range(120)
    assert marginal.pmf(points) == close(law.pmf(points))
    assert marginal.cdf(points) == close(law.cdf(points))
    assert marginal.sf(points) == close(law.sf(points))
    assert len(asked) < 20


def test_sweeps_along_the_line_agree_with_an_elimination(monkeypatch):
    centre = ms.example("call_centre")
    hurried = {"serve": {"rate": "min(j, c) * mu * (1 + n / 50)", "do": "j -= 1"}}
    centre = ms.Model(
        centre.parameters, centre.variables, centre.measures, rules=centre.rules | hurried
    )

    def results():
        wait = ms.waiting_time(centre, of="waiting", order={"serve": "fifo"})
        served = wait.given("serve")
        return wait.report.method, [wait.moment(2), wait.probability("hang_up"), served.sf(3)]

    _, eliminated = results()
    monkeypatch.setattr(customer_paths, "MANY_EDGES", 0)
    monkeypatch.setattr(customer_paths, "WIDE_BLOCK", 0)
    method, swept = results()
    assert method.endswith(line_sweeps._Sweeps.name)
    assert swept == close(eliminated)


@pytest.mark.usefixtures("one_pass_only")
def test_certain_moves_add_no_rounding_error():
    step = {"when": "n < 5000", "probability": 1, "do": "n += 1"}
    passage = ms.first_passage(queue({"n": "0..5000"}, time="discrete", step=step), to="n == 5000")
    assert [passage.cdf(4999), passage.pmf(5000), passage.sf(10**5)] == [0, 1, 0]
