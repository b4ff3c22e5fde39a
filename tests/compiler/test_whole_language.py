"""Paused clocks, laws that read the state, several clocks at once, and copies."""

import math
import pickle

import pytest

import brute_clocks
import markovspec as ms
from conftest import clock, close, declare, rule

ORBIT = {"n": "0..", "j": "0..1"}


def retrial(serve, **others):
    """A single server with an orbit."""
    rules = {
        "arrive": rule("lam", "j = 1", "j == 0"),
        "block": rule("lam", "n += 1", "j == 1"),
        "retry": rule("n * theta", "n -= 1; j = 1", "j == 0"),
        "serve": clock(serve, "j = 0", "j == 1"),
    }
    return declare(ORBIT, rules | others, {"lam": 0.9, "theta": 0.5, "d": 1.5})


HURRIED = retrial("deterministic(d / (1 + min(n, 4) / 4))")
ERLANG_ARRIVALS = declare(
    ORBIT,
    {
        "arrive": clock("erlang(2, a)", "n += j; j = 1"),
        "retry": rule("n / 2", "n -= 1; j = 1", "j == 0"),
        "serve": clock("deterministic(d)", "j = 0", "j == 1"),
    },
    {"a": 1.4, "d": 1},
)


@pytest.mark.parametrize("digits", [None, 20])
@pytest.mark.parametrize(
    ("model", "means"),
    [
        (ms.example("resumed_service"), {"n": 2.6452380952, "down": 0.15}),
        (HURRIED, {"n": 5.2361707788, "j": 0.73384042505}),
        (ERLANG_ARRIVALS, {"n": 3.2498228083, "j": 0.7}),
        (ms.example("unreliable_retrial"), {"n": 6.2228571429, "s == broken": 0.12}),
        (ms.example("erlang_servers"), {"n": 3.7972173018, "free": 0.53085166991}),
    ],
)
def test_known_means(model, means, digits):
    result = ms.stationary(model, digits=digits)
    for question, true in means.items():
        close(result.mean(question), true, 3e-11)
    assert ms.loads(model.to_toml()) == model == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(
    ("model", "condition"),
    [
        (ms.example("resumed_service"), "d*lambda*(alpha*(a + b)/2 + 1) < 1"),
        (HURRIED, "d*lam < 2"),
        (ERLANG_ARRIVALS, "a*d < 2"),
        (ms.example("erlang_servers"), "2*lambda < c*nu"),
    ],
)
def test_stability(model, condition):
    assert repr(ms.stability(model)).startswith(f"Stable if {condition}.")


def test_preemption():
    """Urgent calls see Erlang's loss system. Ordinary ones hold the server for the rest."""
    found = ms.stationary(ms.example("preemptive_retrial"))
    close(found.measures["lost"], 0.15 / 1.15)
    close(found.probability("ordinary and not urgent"), 0.4)
    close(found.throughput("serve"), 0.4)


H2 = "hyperexponential([0.3, 0.7], [1, 4])"
FINITE = {"n": "0..3", "s": "0..1"}
UP, DOWN = rule(1.3, "n += 1", "n < 3"), rule(0.4, "s = 1 - s")
MODELS = {
    "a long clock that is paused": {
        "serve": clock("erlang(45, 50)", "n -= 1", "n > 0", pause="s == 1")
    },
    "two long clocks in turn": {
        "switch": rule(0.4, "s = 1", "s == 0"),
        "repair": clock("erlang(41, 30)", "s = 0", "s == 1"),
        "serve": clock("erlang(3, 5)", "n -= 1", "n > 0", pause="s == 1"),
    },
    "a paused clock that is dropped": {
        "flush": rule(0.2, "n = 0", "s == 1"),
        "serve": clock("erlang(45, 50)", "n -= 1", "n > 0", pause="s == 1"),
    },
    "three clocks at once": {
        "arrive": clock(H2, "n = min(n + 1, 3)"),
        "switch": clock("erlang(2, 1)", "s = 1 - s", restart=["serve"]),
        "serve": clock("erlang(45, 90)", "n -= 1", "n > 0"),
    },
    "a law that reads the state": {"serve": clock("erlang(1 + n, 4 + s)", "n -= 1", "n > 0")},
    "such a law, paused and beside another": {
        "arrive": clock("erlang(2, 1 + n)", "n = min(n + 1, 3)"),
        "serve": clock("erlang(2, 3 if n > 1 else 2)", "n -= 1", "n > 0", pause="s == 1"),
    },
    "copies with a random entry": {"serve": clock(H2, "n -= 1", copies="min(n, 2)")},
    "copies that come in batches": {
        "arrive": rule("0.5 / k", "n = min(n + k, 3)", each="k in 1..3"),
        "serve": clock(H2, "n -= 1", copies="n"),
    },
    "copies that are dropped at random": {
        "remove": rule(0.3, "n -= 1", "n > 0"),
        "halve": rule(0.2, "n = n // 2"),
        "serve": clock("erlang(3, 2)", "n -= 1", copies="n"),
    },
    "copies that take another with them": {
        "serve": clock("erlang(2, 2)", "n -= 2", "n > 1", copies="n")
    },
    "copies that are paused and restarted": {
        "reset": rule(0.3, "", restart=["serve"]),
        "serve": clock("erlang(2, 2)", "n -= 1", copies="n", pause="s == 1"),
    },
    "copies with a guard and outcomes": {
        "serve": clock(H2, "n -= k", "s == 0 and n > 0", copies="n", each="k in 0..1", weight="1/2")
    },
    "copies that read the state": {"serve": clock("erlang(2, 2 + s)", "n -= 1", copies="n")},
    "copies that run from the start": {"serve": clock(H2, "n = max(n - 1, 0)", copies="2")},
    "copies beside a long clock": {
        "arrive": clock("erlang(41, 50)", "n = min(n + 2, 3)"),
        "serve": clock(H2, "n -= 1", copies="n"),
    },
}


@pytest.fixture(params=MODELS)
def pair(request):
    rules = {"arrive": UP, "switch": DOWN} | MODELS[request.param]
    return declare(FINITE, rules), brute_clocks.from_rules(FINITE, rules)


def test_stationary_against_every_single_clock(pair):
    model, chain = pair
    result = ms.stationary(model)
    close(result.mean("n * n + s"), chain.mean("n * n + s"))
    for name in ("arrive", "serve"):
        close(result.throughput(name), chain.throughput(name))
        close(result.before(name).mean("n + s"), chain.before(name, "n + s"))
        close(result.after(name).mean("n + s"), chain.after(name, "n + s"))
    assert ms.verify(model, digits=20).ok


def test_paths_against_every_single_clock(pair):
    model, chain = pair
    passage, moments, late = ms.first_passage(model, to="n == 3"), 0, 0
    for chance, state in chain.starts:
        chain.start = chain.index[state]
        moments += chance * brute_clocks.brute.np.array(chain.passage("n == 3", order=2))
        late += chance * chain.transient("n", 1.5)
    close(passage.mean(), moments[1])
    close(float(ms.certify(model, to="n == 3").mean()), moments[1])
    close(passage.moment(2), moments[2])
    close(ms.transient(model, times=1.5).mean("n")[0], late)
    close(ms.max_level(model, of="n", idle="n == 0").sf(2), chain.maximum("n", 2, "n == 0")[1])


def test_the_simulator_reads_it_alike(pair):
    model, chain = pair
    found = ms.simulate(model, events=40_000, confidence=0.9999).measures["n"]
    assert found.low < chain.mean("n") < found.high < 1.4 * found.low


def test_blocks_are_those_of_every_single_clock():
    rules = {"arrive": UP, "switch": DOWN} | MODELS["copies that come in batches"]
    generator = ms.generator(ms.Model(variables=FINITE, rules=rules, level="n"))
    block = generator.lambdify()
    matrix = brute_clocks.brute.np.block([[block(k, j) for j in range(4)] for k in range(4)])
    sizes = [state["n"] for k in range(4) for state in generator.states(k)]
    close(
        ms.solvers.stationary_vector(matrix) @ sizes,
        brute_clocks.from_rules(FINITE, rules).mean("n"),
    )


def test_infinitely_many_servers():
    """The number in an M/G/infinity queue is Poisson, whatever the law."""
    rules = {"arrive": rule(3, "n += 1"), "serve": clock("erlang(2, 2)", "n -= 1", copies="n")}
    close(ms.stationary(declare({"n": "0.."}, rules)).probability("n == 0"), math.exp(-3))


def test_a_law_that_never_stops_changing():
    rules = {"arrive": rule(1, "n += 1"), "serve": clock("erlang(2, 1 + n)", "n -= 1", "n > 0")}
    chain = brute_clocks.from_rules({"n": "0.."}, rules, top={"n": 42})
    close(ms.stationary(declare({"n": "0.."}, rules)).mean("n"), chain.mean("n"), 1e-9)


def test_a_paused_clock_of_infinite_mean_stalls():
    rules = {"arrive": UP, "switch": DOWN}
    rules["serve"] = clock("pareto(0.5, 1)", "n -= 1", "n > 0", pause="s == 1")
    with pytest.raises(ms.UnstableError, match="mean is infinite"):
        ms.stationary(declare(FINITE, rules))


@pytest.mark.parametrize("analysis", [ms.stationary, ms.simulate])
@pytest.mark.parametrize(
    ("serve", "message"),
    [
        (
            clock("erlang(2, 1)", "n -= 1", "n > 0", copies="2 - n"),
            "n=3, s=., the number of copies",
        ),
        (clock("uniform(n, 1.5)", "n -= 1", "n > 0"), "n=[23], s=., .*uniform"),
        (clock("erlang(2, 2 - n)", "n -= 1", copies="n"), "n=[23], s=., .*rate to be positive"),
        (clock(H2, "n -= k", "n > 0", copies="n", each="k in 0..1", weight=0.6), "sum to 1.2"),
    ],
)
def test_faults_name_a_rule_and_a_state(serve, message, analysis):
    with pytest.raises(ms.ModelError, match=f'rule "serve": from state .*{message}'):
        analysis(declare(FINITE, {"arrive": UP, "switch": DOWN, "serve": serve}))


def test_invalid_arguments_in_states_that_are_never_reached():
    rules = {
        "arrive": rule(1, "n += 1", "n < 1"),
        "serve": clock("uniform(n, 2)", "n = 0", "n > 0"),
    }
    close(ms.stationary(declare({"n": "0..5"}, rules)).mean("n"), 1.5 / 2.5)


def test_what_only_the_simulator_takes():
    """D/D/1, and Erlang's loss formula, which holds for any law."""
    rules = {
        "arrive": clock("deterministic(1)", "n = 1"),
        "serve": clock("uniform(0.2, 0.6)", "n = 0", "n == 1"),
    }
    with pytest.raises(
        ms.ModelError, match=r"from state n=1, its clock runs together.*\n.*simulate"
    ):
        ms.stationary(model := declare({"n": "0..1"}, rules))
    assert ms.simulate(model, events=40_000).measures["n"].value == pytest.approx(0.4, rel=0.01)
    rules = {
        "arrive": rule(1, "n += 1", "n < 2"),
        "serve": clock("deterministic(1)", "n -= 1", copies="n"),
    }
    with pytest.raises(ms.ModelError, match=r'rule "serve": .*"copies" needs a phase-type law'):
        ms.stationary(model := declare({"n": "0..2"}, rules))
    assert ms.simulate(model, events=40_000).measures["n"].value == pytest.approx(0.8, rel=0.03)


def test_proofs_against_every_single_clock(pair):
    model, chain = pair
    found = ms.certify(model)
    close(float(found.mean("n * n + s")), chain.mean("n * n + s"))
    close(float(found.throughput("serve")), chain.throughput("serve"))


def test_a_count_that_only_the_cap_of_another_holds_back_is_unbounded():
    """The M/M/1 retrial queue with an Erlang clock for each customer, written by hand too."""
    common = {"serve": rule(1.2, "j = 0", "j == 1")}
    by_copies = common | {
        "arrive": rule(0.5, "n += j; j = 1"),
        "retry": clock("erlang(2, 2)", "n -= 1; j = 1", "n > 0 and j == 0", copies="n"),
    }
    # The clocks run only while the server is idle, so each service sends all back to stage one.
    by_hand = common | {
        "arrive": rule(0.5, "n += j; j = 1; late = 0", "n < 70"),
        "advance": rule("2 * (n - late)", "late += 1", "j == 0 and late < n"),
        "retry": rule("2 * late", "n -= 1; j = 1; late = 0", "j == 0"),
    }
    finite = declare({"n": "0..70", "j": "0..1", "late": "0..70"}, by_hand)
    result = ms.stationary(declare({"n": "0..", "j": "0..1"}, by_copies))
    close(result.mean("n"), ms.stationary(finite).mean("n"))
    close(result.mean("j"), 0.5 / 1.2)


def test_a_variable_that_stays_below_half_of_another_is_unbounded():
    rules = {
        "enter": rule(1, "a += 1"),
        "leave": rule("a", "a -= 1; b = min(b, (a - 1) // 2)"),
        "follow": rule(3, "b += 1", "2 * (b + 1) <= a"),
        "other_in": rule(0.1, "c += 1"),
        "other_out": rule("c", "c -= 1"),
    }
    capped = rules | {
        "enter": rule(1, "a += 1", "a < 50"),
        "other_in": rule(0.1, "c += 1", "c < 1"),
    }
    finite = declare({"a": "0..50", "b": "0..25", "c": "0..1"}, capped)
    result = ms.stationary(declare({"a": "0..", "b": "0..", "c": "0.."}, rules))
    close(result.probability("b >= 10"), ms.stationary(finite).probability("b >= 10"))
