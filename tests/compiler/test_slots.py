"""Discrete time."""

from fractions import Fraction

import numpy as np
import pytest
import sympy

import brute_clocks
import markovspec as ms
from conftest import clock, close


def chance(probability, do, when=None, **others):
    return {"probability": probability, "do": do} | ({"when": when} if when else {}) | others


def slotted(variables, rules, parameters=None):
    return ms.Model(parameters, variables, rules=rules, time="discrete")


def queue(serve, early):
    """With early arrivals, a customer can be served in the slot in which it comes."""
    rules = {"arrive": chance("p", "n += 1"), "serve": serve}
    order = list(rules.items())[:: 1 if early else -1]
    return slotted({"n": "0.."}, dict(order), {"p": 0.3, "q": 0.5})


@pytest.mark.parametrize("early", [True, False])
@pytest.mark.parametrize(
    ("serve", "mean", "factorial"),
    [
        (chance("q", "n -= 1", "n > 0"), 2, 4),
        (clock("geometric(q)", "n -= 1", "n > 0"), 2, 4),
        (clock("deterministic(3)", "n -= 1", "n > 0"), 3, 6),
        (clock("discrete([1, 4], [q, 1 - q])", "n -= 1", "n > 0"), Fraction(5, 2), 6),
    ],
)
def test_geo_g_1(serve, mean, factorial, early):
    """The discrete Pollaczek-Khinchine formula (Takagi, Queueing Analysis, volume 3)."""
    p = Fraction(3, 10)
    size = p * mean + p**2 * factorial / (2 * (1 - p * mean)) - p * early
    close(ms.stationary(queue(serve, early)).mean("n"), size)
    result = ms.stationary(queue(serve, early), digits=30)
    close(result.mean("n"), size, 1e-30)
    close(result.throughput("serve"), p, 1e-30)
    close(ms.stability(queue(serve, early)).critical("p"), Fraction(1) / mean)


def test_geo_geo_1_in_symbols():
    model, (p, q) = queue(chance("q", "n -= 1", "n > 0"), early=False), sympy.symbols("p q")
    assert ms.stability(model).condition == (p < q)
    generator = ms.generator(model)
    assert sympy.expand(generator.block("n", "n + 1")[0] - p * (1 - q)) == 0
    assert sympy.expand(generator.block("n", "n")[0] - p * q - (1 - p) * (1 - q)) == 0
    assert sympy.cancel(ms.closed_form(model).mean("n") - p * (1 - p) / (q - p)) == 0
    assert "transition matrix" in generator.latex()
    assert np.allclose(generator.matrix(5).sum(axis=1), 1)
    block = generator.lambdify()
    close(ms.solvers.ldqbd(block)[0][0], 0.4)
    close(ms.solvers.g_matrix([block(3, 2), block(3, 3), block(3, 4)])[0, 0], 1)
    close(ms.solvers.max_level(block, 3)[3], ms.max_level(model).cdf(3))


@pytest.mark.parametrize("counted", [True, False])
def test_geo_g_1_retrial(counted):
    model = ms.example("slotted_retrial")
    if counted:  # the slots that are left, in place of a clock
        start = {"each": "k in 1..3", "when": "s == 0"}
        rules = {
            "serve": chance(1, "s -= 1", "s > 0"),
            "block": chance("p", "n += 1", "s > 0"),
            "arrive": chance("p * b[k - 1]", "s = k") | start,
            "retry": chance("(1 - r**n) * b[k - 1]", "n -= 1; s = k") | start,
        }
        model = slotted({"n": "0..", "s": "0..3"}, rules, model.parameters)
    close(ms.stationary(model).mean("n"), 0.54073712061)
    assert repr(ms.stability(model)).startswith("Stable if 9*p < 5.")
    assert ms.loads(model.to_toml()) == model
    with pytest.raises(ms.UnstableError):
        ms.stationary(model, {"p": 0.56})


@pytest.mark.parametrize(("p", "r"), [(0.55, 0.7), (0.55, 0.01), (0.3, 0.999)])
def test_heavy_traffic_and_all_speeds_of_retrials(p, r):
    result = ms.stationary(ms.example("slotted_retrial"), {"p": p, "r": r})
    close(result.measures["busy"], 1.8 * p)
    close(result.throughput("retry"), result.throughput("block"))


FINITE = {"n": "0..4", "s": "0..1"}
MODELS = {
    "batches and many servers": {
        "arrive": chance("0.6 * geometric(k, 0.5)", "n = min(n + k, 4)", each="k in 1.."),
        "serve": chance("binomial(k, n, 0.3)", "n -= k", each="k in 1..n"),
        "switch": chance("0.2 + 0.1 * n", "s = 1 - s"),
    },
    "a family with a guard and two indices": {
        "arrive": chance(
            "0.05 * k * (1 + v)", "n += k; s = v", "n + k <= 4", each="k in 1..2, v in 0..1"
        ),
        "serve": chance("geometric(k, 0.4)", "n -= k", "s == 1", each="k in 1..n"),
        "switch": chance(0.1, "s = 1"),
    },
    "clocks that pause and restart": {
        "arrive": clock("discrete([1, 3], [0.4, 0.6])", "n = min(n + 1, 4)"),
        "serve": clock("deterministic(2)", "n -= 1", "n > 0", pause="s == 1"),
        "switch": chance(0.3, "s = 1 - s", restart=["arrive"]),
    },
    "a law that reads the state, with outcomes": {
        "serve": clock(
            "deterministic(1 + n % 3)", "n -= k", "n > 0", each="k in 0..1", weight="0.1 + 0.8 * k"
        ),
        "arrive": chance(0.4, "n += 1", "n < 4"),
        "flush": chance(0.05, "n = 0; s = 1 - s"),
    },
}


@pytest.fixture(params=MODELS)
def pair(request):
    rules = MODELS[request.param]
    return slotted(FINITE, rules), brute_clocks.from_rules(FINITE, rules, slotted=True)


def test_against_whole_slots(pair):
    model, chain = pair
    result = ms.stationary(model)
    close(result.mean("n * n + s"), chain.mean("n * n + s"))
    close(result.throughput("serve"), brute_clocks.firings(chain, "serve"))
    close(ms.max_level(model, of="n", idle="n == 0").sf(2), chain.maximum("n", 2, "n == 0")[1])
    close(
        ms.transient(model, times=7).mean("n")[0],
        brute_clocks.after_slots(chain, 7) @ chain.values("n"),
    )
    close(float(ms.certify(model).mean("n * n + s")), chain.mean("n * n + s"))
    close(float(ms.certify(model).throughput("serve")), brute_clocks.firings(chain, "serve"))
    assert ms.verify(model, digits=20).ok
    assert ms.verify(model, digits=20, of="n", idle="n == 0").ok
    found = ms.simulate(model, events=20_000, confidence=0.9999).measures["n"]
    assert found.low < chain.mean("n") < found.high < 1.3 * found.low


def test_passages_count_slots(pair):
    model, chain = pair
    passage, waiting = ms.first_passage(model, to="n >= 3"), chain.values("n < 3")
    sf = np.array([brute_clocks.after_slots(chain, t, "n >= 3") @ waiting for t in range(1500)])
    t = np.arange(len(sf))
    for order in (1, 2, 3):
        close(passage.moment(order), ((t + 1) ** order - t**order) @ sf)
    close(float(ms.certify(model, to="n >= 3").mean()), sf.sum())
    close(passage.cdf(8.5), 1 - sf[8])
    close(passage.sf(300), sf[300])
    close(passage.pmf(9), sf[8] - sf[9])
    assert passage.quantile(0.9) == np.argmax(sf <= 0.1)


def test_what_a_rule_sees_in_its_turn():
    """Arrivals see the averages at their own place in the slot."""
    result = ms.stationary(queue(chance("q", "n -= 1", "n > 0"), early=False))
    close(result.before("arrive").mean("n"), 1.05 - 0.3)
    close(result.after("arrive").mean("n"), 1.05 - 0.3 + 1)
    close(result.after("serve").distribution("n").pmf(0), 0.4 / 0.7)


def test_a_periodic_chain():
    model = slotted({"n": "0..2"}, {"turn": chance(1, "n = (n + 1) % 3")})
    assert ms.stationary(model, exact=True).probability("n == 0") == sympy.Rational(1, 3)
    assert ms.transient(model, times=[4, 3_000_002]).mean("n").tolist() == [1, 2]
    assert ms.first_passage(model, to="n == 2").moment(4) == pytest.approx(16, rel=1e-12)


def test_many_servers():
    rules = {
        "serve": chance("binomial(k, j, 0.1)", "j -= k", each="k in 0..j"),
        "arrive": chance(
            "poisson(k, 3)", "j = min(j + k, 40); n += max(j + k - 40, 0)", each="k in 0.."
        ),
        "retry": chance("1 - 0.8**n", "n -= 1; j += 1", "j < 40"),
    }
    close(ms.stationary(slotted({"n": "0..", "j": "0..40"}, rules)).mean("j"), 30)


@pytest.mark.parametrize("analysis", [ms.stationary, ms.simulate])
@pytest.mark.parametrize(
    ("up", "message"),
    [
        (
            chance("0.3 + 0.4 * n", "n += 1", "n < 4"),
            "from state n=2, s=0, the probabilities sum to 1.1",
        ),
        (
            chance("0.6", "n = k", each="k in 0..1"),
            "from state n=0, s=0, the probabilities sum to 1.2",
        ),
        (clock("deterministic(1.5)", "n = 1"), "a time is a whole number of slots"),
        (clock("deterministic(1 - n)", "n = 1"), "from state n=1, s=0, a time is a whole number"),
        (
            clock("deterministic(2)", "n = k", each="k in 0..1", weight=0.3),
            ".*weights.* sum to 0.6",
        ),
    ],
)
def test_faults(up, message, analysis):
    with pytest.raises(ms.ModelError, match=f'rule "up": {message}'):
        analysis(slotted(FINITE, {"up": up}))


@pytest.mark.parametrize(
    ("time", "keys", "message"),
    [
        ("discrete", {"rate": 1}, 'a rule has a "probability"'),
        ("discrete", {"after": "uniform(1, 2)"}, "whole numbers of slots"),
        ("discrete", {"after": "deterministic(1)", "copies": 2}, "needs continuous time"),
        ("continuous", {"probability": 1}, "is for discrete time"),
        ("continuous", {"after": "geometric(0.5)"}, "counts slots"),
        ("continuous", {"rate": 1, "pause": "n > 0"}, 'goes with "after"'),
    ],
)
def test_keys_of_the_other_time(time, keys, message):
    with pytest.raises(ms.ModelError, match=f'rule "go": .*{message}'):
        ms.Model(variables=FINITE, rules={"go": keys}, time=time)


def test_times_are_whole():
    with pytest.raises(ms.ModelError, match="whole number of slots"):
        ms.transient(ms.example("slotted_retrial"), times=0.5)


def test_prism_gets_a_dtmc(pair, tmp_path):
    stormpy = pytest.importorskip("stormpy")
    model, chain = pair
    model = ms.Model(variables=FINITE, measures={"size": "n"}, rules=model.rules, time="discrete")
    program = stormpy.parse_prism_program(str(ms.export(model, tmp_path / "slots.prism")[0]))
    question = stormpy.parse_properties('R{"size"}=? [I=7]', program)
    built = stormpy.build_model(program, question)
    assert "\ndtmc\n" in (tmp_path / "slots.prism").read_text()
    found = stormpy.model_checking(built, question[0]).get_value(built.initial_states[0])
    close(found, brute_clocks.after_slots(chain, 7) @ chain.values("n"))


def test_a_family_whose_probabilities_hold_a_power_of_the_level():
    """A retrial queue in which a service that starts is quick or slow, against its own matrix."""
    p, r, slow_share, finish = 0.25, 0.7, 0.25, {1: 0.6, 2: 0.3}
    starts = "(1 if fresh == 1 else 1 - 0.7**n) * (0.25 if k == 2 else 0.75)"
    rules = {
        "forget": chance("1", "fresh = 0"),
        "finish": chance("0.6 if s == 1 else 0.3", "s = 0", "s > 0"),
        "arrive": chance("0.25", "n += 1; fresh = 1"),
        "begin": chance(starts, "n -= 1; s = k", "s == 0", each="k in 1..2"),
    }
    model = slotted({"n": "0..", "s": "0..2", "fresh": "0..1"}, rules)

    top = 120
    step = np.zeros((top + 2, 3, top + 2, 3))
    for n, s, arrivals in np.ndindex(top + 1, 3, 2):
        weight = p if arrivals else 1 - p
        is_free = finish.get(s, 1)
        begins = 1 if arrivals else 1 - r**n
        step[n, s, n + arrivals, s] += weight * (1 - is_free)
        step[n, s, n + arrivals, 0] += weight * is_free * (1 - begins)
        for speed, share in ((1, 1 - slow_share), (2, slow_share)):
            step[n, s, n + arrivals - 1, speed] += weight * is_free * begins * share
    matrix = step[: top + 1, :, : top + 1].reshape(3 * top + 3, -1)
    law = np.linalg.matrix_power(matrix, 2**13)[0].reshape(top + 1, 3)
    close(ms.stationary(model).mean("n"), np.arange(top + 1) @ law.sum(axis=1))


def test_results_in_slots_are_printed():
    coin = slotted({"s": "0..1"}, {"toss": chance("0.5", "s = 1", "s == 0")})
    assert "mean time          2\n" in str(ms.first_passage(coin, to="s == 1"))
    assert ms.transient(coin, times=[3]).report.states == 2
