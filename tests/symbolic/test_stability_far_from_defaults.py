"""A stability condition must hold for all values that meet its assumptions, not only near the
defaults. The expected conditions are worked out on paper."""

import itertools

import pytest
import sympy

import markovspec as ms
from conftest import clock, declare, rule
from markovspec.symbolic.algebra.fourier_motzkin import Linear, implies, is_bounded_above

QUEUE = {"n": "0.."}
SWITCH = {"n": "0..", "s": "0..1"}
ORBIT = {"n": "0..", "j": "0..c"}
ARRIVE = rule("lam", "n += 1")
SERVE = rule("mu", "n -= 1", "n > 0")
ENTER = rule("lam", "n += j == c; j = min(j + 1, c)")
FINISH = rule("j * mu", "j -= 1")
RETRY = "n -= j < c; j = min(j + 1, c)"
DEFAULTS = {"lam": 0.3, "mu": 1, "theta": 2, "a": 3, "p": 0.4, "c": 3, "K": 4, "b": 1, "r": 2}


def stability(variables, *rules, **defaults):
    named = {f"rule{number}": keys for number, keys in enumerate(rules)}
    return ms.stability(declare(variables, named, DEFAULTS | defaults))


def walk(up, down, **defaults):
    return stability(QUEUE, rule(up, "n += 1"), rule(down, "n -= 1", "n > 0"), **defaults)


def stated(found):
    return str(found.condition), sorted(map(str, found.assumptions))


@pytest.mark.parametrize(
    ("arrival", "defaults", "condition", "assumed"),
    [
        # Batches of 1 stop at K, but larger ones step over it.
        (rule("lam", "n += b", "n != K"), {}, "True", ["Eq(K, 4)", "Eq(b, 1)"]),
        (rule("lam", "n += b", "n != K"), {"b": 2}, "2*lam < mu", ["Eq(K, 4)", "Eq(b, 2)"]),
        (rule("lam", "n += 1", "n != K"), {}, "True", []),
        (rule("lam", "n += b", "n < K"), {}, "True", []),
        (rule("lam * max(K - n, 0)", "n += 1"), {}, "True", []),
        # A whole x stops the arrivals.
        (rule("lam * abs(n - x) / (n + 1)", "n += 1"), {"x": 2.5}, "lam < mu", ["Eq(x, 5/2)"]),
    ],
)
def test_whether_high_levels_are_reached(arrival, defaults, condition, assumed):
    assert stated(stability(QUEUE, arrival, SERVE, **defaults)) == (condition, assumed)


def test_a_threshold_stays_a_symbol_only_if_no_batch_can_miss_it():
    def switched_on_at_k(size):
        arrive = rule("lam", f"n += {size}; s = 1 if n + {size} == K else s")
        return stability(SWITCH, arrive, rule("mu", "n -= 1; s = n > 1", "s == 1"))

    assert stated(switched_on_at_k("1")) == ("lam < mu", [])
    assert stated(switched_on_at_k("b")) == ("lam < mu", ["Eq(K, 4)", "Eq(b, 1)"])
    assert not switched_on_at_k("b").holds({"b": 3})


def test_a_phase_that_only_larger_counts_reach():
    retry = rule("n * theta", "n -= 1; j += 1", "j < c and s == 0")
    jam = rule("1", "s = 1", "j == 5 and n == 0")
    found = stability(ORBIT | {"s": "0..1"}, ENTER, FINISH, retry, jam)
    assert stated(found) == ("lam < 3*mu", ["Eq(c, 3)"])
    assert not found.holds({"c": 5})
    overflow = rule("lam", "n += 1", "j == 5")
    found = stability(ORBIT, rule("lam", "j += 1", "j < c"), FINISH, overflow)
    assert stated(found) == ("True", ["Eq(c, 3)"])


def test_a_path_upward_may_have_to_fall_first():
    rules = {
        "arrive": {"probability": "p", "do": "n += b"},
        "serve": clock("deterministic(3)", "n -= 1", "n > 0"),
    }
    found = ms.stability(ms.Model({"p": 0.2, "b": 1}, QUEUE, rules=rules, time="discrete"))
    assert stated(found) == ("3*b*p < 1", ["p <= 1"])
    assert stated(ms.stability(ms.example("bulk_service"))) == ("lambda < b*mu", ["b >= a"])


def test_a_tie_of_counts_at_the_defaults_is_within_the_assumptions():
    fast = rule("theta", "n -= 1", "n > 0 and j < 2")
    retry = rule("a", "n -= 1; j += 1", "j < c and n > 0")
    found = stability(ORBIT, ENTER, FINISH, retry, fast, rule("lam", "n += b", "j == 0"), c=2)
    point = {sympy.Symbol(name): value for name, value in (DEFAULTS | {"c": 2}).items()}
    assert all(assumption.subs(point) for assumption in found.assumptions)
    assert found.condition.is_Relational


@pytest.mark.parametrize(
    ("up", "down", "condition", "assumed"),
    [
        # The stationary weights of these three are of the order n**-a.
        ("(n + 1)**2", "n * (n + a)", "1 < a", []),
        ("lam", "lam * (1 + a / n)", "1 < a", []),
        ("n + 1", "n + a", "1 < a", []),
        ("(n + 1)**3", "n**2 * (n + a)", "2 < a", []),  # for a < 2 it explodes
        ("lam / (n + 1)", "mu / n", "lam < mu", []),
        ("1 + a / sqrt(n + 1)", "1 + theta / sqrt(n)", "a < theta", []),
        ("lam * sqrt(n + 1)", "mu * n", "True", []),
        ("lam * (n + 1)**a", "mu * n**theta", "False", ["a > theta"]),
        ("lam * 2**n", "mu * 2**n", "lam < mu", []),
        ("lam * p**n", "mu", "True", ["p < 1"]),
        ("lam + 5 * (n > 10**18)", "mu", "lam + 5 < mu", []),
        ("lam * (n != 10**15)", "mu", "True", []),
        ("lam", "mu if (a - theta) * n > 3 else 2 * mu", "lam < mu", ["a > theta"]),
        ("lam", "mu + (n - 1) * theta", "True", []),
        ("min(lam, a)", "mu", "lam < mu", ["a >= lam"]),
    ],
)
def test_birth_death_chains_by_their_weights(up, down, condition, assumed):
    assert stated(walk(up, down)) == (condition, assumed)


def test_the_variance_is_in_the_explanation_where_it_decides():
    text = " ".join(walk("(n + 1)**2", "n * (n + a)").explain().split())
    assert "v = 2*n**2" in text
    assert "Lamperti" in text


def test_means_that_only_low_levels_need():
    setup = clock("pareto(a, 1)", "s = 1", "s == 0")
    arrive = rule("lam", "n += 1", "s == 1")
    found = stability(SWITCH, arrive, rule("mu", "n -= 1; s = n > 1", "n > 0"), setup)
    assert stated(found) == ("lam < mu", ["a > 1"])
    burst = rule("k**-a", "n += k", "n == 0", each="k in 1..")
    assert stated(stability(QUEUE, ARRIVE, SERVE, burst)) == ("lam < mu", ["a > 2"])


@pytest.mark.parametrize(
    "retry",
    [
        clock("erlang(r, theta)", RETRY, "n > 0", copies="n"),
        clock("hyperexponential([0.3, 0.7], [theta, 3])", RETRY, "n > 0", copies="n"),
        clock("erlang(2, theta)", "n -= 1; j += 1", "n > 0", copies="n", pause="j == c"),
        clock("erlang(2, theta + (j > 0))", RETRY, "n > 0", copies="n"),
    ],
)
def test_phase_type_retrial_times(retry):
    found = stability(ORBIT, ENTER, FINISH, retry, c=2)
    assert stated(found) == ("lam < c*mu", [])
    assert found.holds({"lam": 1.99})
    assert not found.holds({"lam": 2.01})


def test_a_clock_for_each_waiting_or_served_customer():
    patience = clock("erlang(2, theta)", "n -= 1", "n > c", copies="n - c")
    servers = rule("min(n, c) * mu", "n -= 1")
    assert stated(stability(QUEUE, ARRIVE, servers, patience)) == ("True", [])
    delay = clock("erlang(2, theta)", "m -= 1; n += 1", "m > 0", copies="m")
    found = stability({"m": "0..", "n": "0.."}, rule("lam", "m += 1"), delay, SERVE)
    assert stated(found) == ("lam < mu", [])


def test_copies_whose_law_matters_are_not_taken_as_exponential():
    births = rule("1 + lam * n", "n += 1")
    found = stability(QUEUE, births, clock("erlang(2, theta)", "n -= 1", "n > 0", copies="n"))
    assert found.condition is None


def test_the_number_of_phase_type_servers_stays_a_symbol():
    erlang = clock("erlang(3, 3 * mu)", "n -= 1", "n > 0", copies="min(n, c)")
    assert stated(stability(QUEUE, ARRIVE, erlang)) == ("lam < c*mu", [])
    paused = clock("erlang(2, 2 * mu)", "n -= 1", "n > 0", copies="min(n, c)", pause="s == 1")
    outage = rule("a if s == 0 else theta", "s = 1 - s")
    found = stability(SWITCH, ARRIVE, paused, outage, c=2)
    assert stated(found) == ("lam*(a + theta) < c*mu*theta", [])
    busy = clock("erlang(2, 2 * mu)", "j -= 1", "j > 0", copies="j")
    found = stability(ORBIT, ENTER, busy, rule("n * theta", "n -= 1; j += 1", "j < c"))
    assert stated(found) == ("lam < c*mu", [])


def test_linear_inequalities_against_enumeration():
    j, n, c = (Linear.of({name: 1}) for name in "jnc")
    system = frozenset({j, c - j, n - j * 2})
    solutions = [
        {"j": x, "n": y, "c": z}
        for x, y, z in itertools.product(range(6), repeat=3)
        if x <= z and 2 * x <= y
    ]
    for form in (n - j, n - c, c + n - j * 3, c - j - 1, n):
        values = (form.constant + sum(k * at[x] for x, k in form.terms) for at in solutions)
        assert implies(system, form) == (min(values) >= 0)
    assert is_bounded_above(system, j, fixed={"c"})
    assert not is_bounded_above(system, n - j, fixed={"c"})
