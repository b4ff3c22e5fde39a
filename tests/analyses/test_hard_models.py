"""Models that need a method of their own: against reference values, formulas and brute force."""

import json
import math
from fractions import Fraction

import mpmath
import pytest

import brute
import markovspec as ms
from conftest import HARD_MODELS, both, clock, close, declare, load, rule
from markovspec.analyses.results.averages import equilibrium_of
from markovspec.compiler.driver import compile_model, in_single_steps

CASES = json.loads((HARD_MODELS / "expected.json").read_text())
ORBIT = {"n": "0..", "j": "0..c"}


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
    arrive = BATCHES["arrive"] | {"rate": "0.3 * geometric(k, 0.25)"}
    remove = BATCHES["remove"] | {"rate": "0.75**k"}
    rules = BATCHES | {"serve": rule("3 * j", "j -= 1"), "arrive": arrive, "remove": remove}
    model, chain = both(ORBIT, rules, {"c": 2}, top={"n": 200}, longest=130)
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
