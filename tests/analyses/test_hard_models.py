"""Models that need a method of their own: against reference values, formulas and brute force."""

import io
import json
import math
import re
import sys
from fractions import Fraction
from pathlib import Path

import mpmath
import numpy as np
import pytest

import brute
import markovspec as ms
from conftest import both, clock, close, declare, rule
from markovspec import _progress
from markovspec.analyses.results.averages import equilibrium_of
from markovspec.compiler.driver import compile_model, in_single_steps
from markovspec.solvers.levels.finite_qbd import Eliminations
from markovspec.solvers.levels.low_rank import ByLevels
from markovspec.solvers.method import Unsuitable

FOLDER = Path(__file__).parents[2] / "benchmarks" / "models"
CASES = json.loads((FOLDER / "expected.json").read_text())
ORBIT = {"n": "0..", "j": "0..c"}


def load(name):
    return ms.load(FOLDER / f"{name}.toml")


@pytest.mark.parametrize("case", CASES["stationary"], ids=lambda case: case["model"])
def test_the_reference_values(case):
    found = ms.stationary(load(case["model"]), case["values"]).measures
    for name, value in case["measures"].items():
        close(found[name], value)


def test_the_reference_transient():
    (case,) = CASES["transient"]
    found = ms.transient(ms.example(case["model"]), case["values"], times=case["times"])
    assert found.mean("orbit") == pytest.approx(case["measures"]["orbit"], abs=5e-8)


def renewal(law, theta):
    return {
        "arrive": clock(law, "n += (1 if j == c else 0); j = min(j + 1, c)"),
        "retry": rule(f"n * {theta}", "n -= 1; j += 1", "j < c"),
        "serve": rule("j", "j -= 1"),
    }


def impatient(law):
    return {
        "arrive": rule(1.5, "n += 1"),
        "leave": rule("(n - 1) / 2", "n -= 1", "n > 1"),
        "reset": rule(0.1, "n = 0"),
        "serve": clock(law, "n -= 1", "n > 0"),
    }


@pytest.mark.parametrize("theta", [0.5, 300])
@pytest.mark.parametrize(
    ("law", "exactly"),
    [
        ("gamma(0.5, 0.25)", brute.gamma(0.5, 0.25)),
        ("gamma(2.5, 2)", brute.gamma(2.5, 2)),
        ("deterministic(0.8)", brute.discrete({0.8: 1})),
        ("discrete([0.2, 2], [0.5, 0.5])", brute.discrete({0.2: 0.5, 2: 0.5})),
        ("uniform(0.5, 1.5)", brute.uniform(0.5, 1.5)),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_renewal_arrivals_against_the_embedded_chain(law, exactly, theta):
    model, chain = both(
        ORBIT, renewal(law, theta), {"c": 2}, top={"n": 70}, laws={"arrive": exactly}
    )
    found = ms.stationary(model)
    close(found.mean("n"), chain.mean("n"), 1e-9)
    close(found.before("arrive").probability("j == 2"), chain.before("arrive", "j == 2"), 1e-9)


@pytest.mark.parametrize(
    "law",
    [
        "lognormal(-0.5, 1)",
        "lognormal(0, 0.6)",
        "weibull(0.6, 0.7)",
        "weibull(2, 1)",
        "gamma(0.1, 0.1)",
    ],
)
@pytest.mark.parametrize("speed", [0.5, 20])
def test_renewal_arrivals_to_infinitely_many_servers(law, speed):
    """Takács: in GI/M/∞, the second binomial moment is a quotient of the gaps' transform."""
    m, s = map(mpmath.mpf, law[law.index("(") + 1 : -1].split(","))
    time, weight, ends = {
        "l": (lambda u: mpmath.exp(m + s * u), mpmath.npdf, range(-12, 13)),
        "w": (
            lambda u: s * mpmath.exp(u / m),
            lambda u: mpmath.exp(u - mpmath.exp(u)),
            range(-60, 6, 2),
        ),
        "g": (
            lambda u: mpmath.exp(u) / s,
            lambda u: mpmath.exp(m * u - mpmath.exp(u)) / mpmath.gamma(m),
            [-500, -200, -90, *range(-40, 7, 2)],
        ),
    }[law[0]]
    with mpmath.workdps(25):
        mean, transform = (
            mpmath.quad(lambda u, f=f: f(time(u)) * weight(u), ends)
            for f in (abs, lambda t: mpmath.exp(-speed * t))
        )
    rules = {"arrive": clock(law, "n += 1"), "serve": rule(f"n * {speed}", "n -= 1")}
    found = ms.stationary(declare({"n": "0.."}, rules))
    close(found.mean("n"), 1 / (mean * speed))
    close(found.mean("n * (n - 1)"), transform / (1 - transform) / (mean * speed))


def test_a_fixed_service_that_fast_events_interrupt():
    model, chain = both(
        {"n": "0.."},
        impatient("deterministic(3)"),
        top={"n": 45},
        laws={"serve": brute.discrete({3: 1})},
    )
    found = ms.stationary(model)
    assert "squaring" in found.report.method
    close(found.mean("n"), chain.mean("n"))
    close(found.throughput("serve"), chain.throughput("serve"))


def test_a_far_tail_under_fixed_gaps_and_very_fast_retrials():
    """With instant retrials it is D/M/1, whose arrivals see a geometric law."""
    found = ms.stationary(declare(ORBIT, renewal("deterministic(2)", 1e14), {"c": 1}))
    root = mpmath.findroot(lambda x: x - mpmath.exp(2 * (x - 1)), 0.2)
    close(found.before("arrive").probability("n >= 60"), root**61)


def test_many_digits_against_fast_retrials(wide):
    """The server's share of time is the load, whatever the law."""
    for law in ("deterministic(5)", "gamma(0.5, 0.1)"):
        found = ms.stationary(declare(ORBIT, renewal(law, 50), {"c": 1}), digits=18)
        close(found.mean("j"), "1/5", 1e-18)


BATCHES = {
    "arrive": rule(
        "0.7 * geometric(k, 0.5)", "j = min(j + k, c); n += max(j + k - c, 0)", each="k in 1.."
    ),
    "serve": clock("erlang(2, 3)", "j -= 1", "j > 0"),
    "retry": rule("n", "n -= 1; j += 1", "j < c"),
    "remove": rule("2 * 0.7**k", "n = max(n - k - 1, 0)", "n > 0", each="k in 0.."),
}


def test_geometric_batches_up_and_down_in_single_steps():
    model = declare(ORBIT, BATCHES, {"c": 3})
    found, whole = ms.stationary(model), ms.stationary(model, method="truncation")
    assert "generalized" in found.report.method or "recursion" in found.report.method
    for question in (
        lambda r: r.mean("n * j"),
        lambda r: r.throughput("remove"),
        lambda r: r.after("arrive").mean("n"),
        lambda r: r.probability("n > 80"),
        lambda r: r.distribution("n").modes()[0] + 1,
    ):
        close(question(found), question(whole))


@pytest.mark.parametrize("p", [0.6, 0.002])
def test_where_a_geometric_batch_ends(p):
    """Removals from a geometric queue leave a geometric one, or none. Arrivals add their mean."""
    rules = {
        "arrive": rule(1, "n += 1"),
        "remove": rule(f"2 * geometric(k, {p})", "n = max(n - k, 0)", each="k in 1.."),
    }
    found = ms.stationary(declare({"n": "0.."}, rules))
    root = 1 / (3 - p)
    close(found.mean("n"), root / (1 - root))
    close(found.throughput("remove"), 2)
    close(found.after("remove").mean("n"), root / (1 - root) * p * root / (1 - (1 - p) * root))


def test_rare_states_that_only_one_fixed_time_leads_to():
    rules = {
        "arrive": rule(3, "n += 1"),
        "leave": rule("100 * n", "n -= 1", "v == 1"),
        "clear": rule(1, "n = 0; v = 0", "v == 1"),
        "end": clock("deterministic(1)", "v = 1", "v == 0"),
    }
    found = ms.stationary(declare({"n": "0..", "v": "0..1"}, rules))
    close(found.before("end").probability("n == 40"), math.exp(-3) * 3**40 / math.factorial(40))


@pytest.mark.parametrize("of", ["n", "n + j", "n - 2 * j", "n % 3"])
def test_paths_through_geometric_batches(of):
    rules = BATCHES | {"serve": rule("3 * j", "j -= 1")}
    model, chain = both(ORBIT, rules, {"c": 2}, top={"n": 150}, longest=120)
    close(ms.max_level(model, of=of).cdf(1), chain.maximum(of, 1)[0])
    passage, (chance, mean) = (
        ms.first_passage(model, to=f"{of} == 2"),
        chain.passage(f"{of} == 2", order=1),
    )
    close(passage.probability, chance)
    close(passage.mean(), mean)


@pytest.mark.parametrize("load", [0.5, 0.9999])
@pytest.mark.parametrize("p", [0.6, 0.01])
def test_geometric_batches_meet_the_formula(load, p):
    """M[X]/M/1, and a renewal stream of batches to infinitely many servers."""
    rules = {
        "arrive": rule(f"{load} * {p} * geometric(k, {p})", "n += k", each="k in 1.."),
        "serve": rule(1, "n -= 1", "n > 0"),
    }
    close(
        ms.stationary(declare({"n": "0.."}, rules)).mean("n"),
        Fraction(str(load)) / (1 - Fraction(str(load))) / Fraction(str(p)),
    )
    rules = {
        "arrive": clock("erlang(3, 3)", "n += k", each="k in 1..", weight=f"geometric(k, {p})"),
        "serve": rule(f"n / {load}", "n -= 1"),
    }
    close(ms.stationary(declare({"n": "0.."}, rules)).mean("n"), load / p)


@pytest.mark.parametrize(
    ("do", "guard"),
    [
        ("n += k * k", "n > 0"),
        ("n += min(k, 3) + k", "n > 0"),
        ("n += k; j = k % 2", "n > 0"),
        ("n += k", "n != 3"),
    ],
)
def test_batches_that_are_no_single_steps_stay_whole(do, guard):
    rules = {
        "arrive": rule("0.1 * geometric(k, 0.8)", do, each="k in 1.."),
        "serve": clock("erlang(2, 4)", "n = max(n - 1, 0)", guard),
        "leave": rule("n", "n -= 1"),
    }
    generator = compile_model(declare({"n": "0..", "j": "0..1"}, rules), None)
    assert in_single_steps(generator) is generator


def test_a_growing_family_costs_in_step_with_the_levels():
    model = load("joint_abandonment")
    edges = [
        equilibrium_of(ms.stationary(model, {"lambda": x})).solution.extent.edges
        for x in (0.99, 0.999)
    ]
    assert edges[1] < 12 * edges[0]
    found, whole = (ms.stationary(model, {"lambda": 0.8}, levels=levels) for levels in (None, 400))
    close(found.probability("v == 0 and n > 120"), whole.probability("v == 0 and n > 120"))


def test_binomial_catastrophes():
    """Each catastrophe takes the share p on average, which gives the first two moments."""
    rules = {
        "arrive": rule(6, "n += 1"),
        "thin": rule("binomial(k, n, 0.3) / 10", "n -= k", each="k in 1..n"),
    }
    model = declare({"n": "0.."}, rules)
    found = ms.stationary(model)
    close(found.mean("n"), 200)
    close(found.mean("n * (n - 1)"), 2 * 6 * 200 / (0.1 * 0.51))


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

    def refuse(self):
        raise Unsuitable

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
