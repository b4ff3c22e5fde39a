"""Models with several unbounded variables, each with a parameter `lam` that overloads it."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import brute
import markovspec as ms
from conftest import clock, rule

TWO = {"a": "0..", "b": "0.."}
ARRIVE = {"arrive": rule("lam", "a += 1")}
BOTH = ARRIVE | {"other": rule("l2", "b += 1")}


def _orbits(first, second):
    return {
        "arrive1": rule("lam", "a += j == c; j = min(j + 1, c)"),
        "arrive2": rule("l2", "b += j == c; j = min(j + 1, c)"),
        "retry1": rule(first, "a -= 1; j += 1", "j < c and a > 0"),
        "retry2": rule(second, "b -= 1; j += 1", "j < c and b > 0"),
        "serve": rule("j * mu", "j -= 1"),
    }


def _priority(serve):
    return {
        "urgent": rule("l2", "b += s > 0; s = s if s > 0 else 1"),
        "arrive": rule("lam", "a += s > 0; s = s if s > 0 else 2"),
        "retry": rule("a * theta", "a -= 1; s = 2", "s == 0"),
    } | serve


NEXT = "s = min(b, 1); b = max(b - 1, 0)"
SERVERS = TWO | {"j": "0..c"}
_MODELS = {
    "tandem": (
        {"lam": 0.6, "m1": 1, "m2": 0.9},
        TWO,
        ARRIVE
        | {"move": rule("m1", "a -= 1; b += 1", "a > 0"), "leave": rule("m2", "b -= 1", "b > 0")},
    ),
    "queue_and_orbit": (
        {"lam": 0.3, "l2": 0.3, "m1": 1, "m2": 1.5, "theta": 0.8},
        TWO | {"s": "0..2"},
        _priority({"serve": rule("m2 if s == 1 else m1", NEXT, "s > 0")}),
    ),
    "two_orbits": (
        {"lam": 0.2, "l2": 0.3, "m1": 1, "m2": 1.5, "mu": 1, "c": 1},
        SERVERS,
        _orbits("m1", "m2"),
    ),
    "erlang_retrials": (
        {"lam": 0.5, "mu": 1, "theta": 2, "c": 1},
        SERVERS,
        {
            "arrive": rule("lam", "a += j == c; j = min(j + 1, c)"),
            "stage": rule("a * theta", "a -= 1; b += 1"),
            "retry": rule("b * theta", "b -= 1; a += j == c; j = min(j + 1, c)"),
            "serve": rule("j * mu", "j -= 1"),
        },
    ),
    "rework": (
        {"lam": 0.4, "m1": 1, "m2": 1.2, "p": 0.25},
        TWO,
        ARRIVE
        | {
            "move": rule("m1", "a -= 1; b += 1", "a > 0"),
            "again": rule("m2 * p", "b -= 1; a += 1", "b > 0"),
            "leave": rule("m2 * (1 - p)", "b -= 1", "b > 0"),
        },
    ),
    "coupled": (
        {"lam": 0.5, "l2": 0.5, "m1": 1, "m2": 1, "f1": 3, "f2": 2.5},
        TWO,
        BOTH
        | {
            "first": rule("m1 if b > 0 else f1", "a -= 1", "a > 0"),
            "second": rule("m2 if a > 0 else f2", "b -= 1", "b > 0"),
        },
    ),
    # Both queues fall while both are busy, but the first server slows down when it is alone.
    "lazy_alone": (
        {"lam": 0.3, "l2": 0.2, "m1": 1.5, "m2": 1, "f1": 0.25},
        TWO,
        BOTH
        | {
            "first": rule("m1 if b > 0 else f1", "a -= 1", "a > 0"),
            "second": rule("m2", "b -= 1", "b > 0"),
        },
    ),
    "preemptive": (
        {"lam": 0.3, "l2": 0.4, "m1": 1, "m2": 2},
        TWO,
        BOTH
        | {"high": rule("m2", "b -= 1", "b > 0"), "low": rule("m1", "a -= 1", "a > 0 and b == 0")},
    ),
    "two_linear_orbits": (
        {"lam": 0.5, "l2": 0.6, "t1": 1, "t2": 2, "mu": 1, "c": 2},
        SERVERS,
        _orbits("a * t1", "b * t2"),
    ),
    "two_orbits_two_servers": (
        {"lam": 0.3, "l2": 0.4, "m1": 1, "m2": 1.5, "mu": 1, "c": 2},
        SERVERS,
        _orbits("m1", "m2"),
    ),
    "delay_then_queue": (
        {"lam": 0.5, "nu": 1, "mu": 1, "c": 2},
        TWO,
        ARRIVE
        | {"move": rule("a * nu", "a -= 1; b += 1"), "leave": rule("min(b, c) * mu", "b -= 1")},
    ),
    "retrial_then_queue": (
        {"lam": 0.4, "theta": 1, "m1": 1.3, "m2": 1},
        TWO | {"j": "0..1"},
        {
            "arrive": rule("lam", "a += j; j = 1"),
            "retry": rule("a * theta", "a -= 1; j = 1", "j == 0"),
            "move": rule("m1", "j = 0; b += 1", "j == 1"),
            "leave": rule("m2", "b -= 1", "b > 0"),
        },
    ),
    "impatient_beside_orbit": (
        {"lam": 0.3, "l2": 0.6, "m1": 1, "m2": 1.5, "theta": 0.8, "g": 0.5},
        TWO | {"s": "0..2"},
        _priority(
            {
                "serve": rule("m2 if s == 1 else m1", NEXT, "s > 0"),
                "abandon": rule("b * g", "b -= 1"),
            }
        ),
    ),
    "batches_in_series": (
        {"lam": 0.2, "p": 0.5, "m1": 1.2, "m2": 1},
        TWO,
        {
            "arrive": rule("lam * geometric(k, p)", "a += k", each="k in 1.."),
            "move": rule("m1", "a -= 1; b += 1", "a > 0"),
            "leave": rule("m2", "b -= 1", "b > 0"),
        },
    ),
    "fork": (
        {"lam": 0.5, "m1": 1, "m2": 1.4},
        TWO,
        {
            "arrive": rule("lam", "a += 1; b += 1"),
            "first": rule("m1", "a -= 1", "a > 0"),
            "second": rule("m2", "b -= 1", "b > 0"),
        },
    ),
    "general_services": (
        {"lam": 0.3, "l2": 0.3, "d": 1, "r": 2, "nu": 3, "theta": 0.8},
        TWO | {"s": "0..2"},
        _priority(
            {
                "fast": clock("gamma(r, nu)", NEXT, "s == 1"),
                "slow": clock("deterministic(d)", NEXT, "s == 2"),
            }
        ),
    ),
    "three_with_rework": (
        {"lam": 0.3, "m1": 1, "m2": 0.9, "m3": 1.1, "p": 0.25},
        TWO | {"c": "0.."},
        ARRIVE
        | {
            "first": rule("m1", "a -= 1; b += 1", "a > 0"),
            "second": rule("m2", "b -= 1; c += 1", "b > 0"),
            "again": rule("m3 * p", "c -= 1; a += 1", "c > 0"),
            "leave": rule("m3 * (1 - p)", "c -= 1", "c > 0"),
        },
    ),
    "shortest_queue": (
        {"lam": 1, "mu": 1},
        TWO,
        {
            "arrive": rule("lam", "a += a <= b; b += a > b"),
            "first": rule("mu", "a -= 1", "a > 0"),
            "second": rule("mu", "b -= 1", "b > 0"),
        },
    ),
}


def network(name):
    parameters, variables, rules = _MODELS[name]
    return ms.Model(parameters, variables, rules=rules)


def crowding(name, values, top):
    """By brute force, in the chain cut at `top`: the probability that some variable is above
    half of it."""
    parameters, variables, rules = _MODELS[name]
    return crowding_of(variables, rules, parameters | values, top)


def crowding_of(variables, rules, values, top):
    unbounded = [name for name, ends in variables.items() if ends == "0.."]
    variables = {name: ends.replace("c", str(values.get("c"))) for name, ends in variables.items()}
    chain = brute.from_rules(
        variables, rules, values, top=dict.fromkeys(unbounded, top), longest=25
    )
    source, target, rate, _ = zip(*chain.edges, strict=True)
    size = len(chain.states)
    rates = sparse.csr_matrix((rate, (source, target)), (size, size))
    generator = rates - sparse.diags(np.ravel(rates.sum(axis=1)))
    # Its law after an exponential time with the mean 1e9, which is the stationary one.
    start = np.eye(1, size, chain.start)[0]
    law = spsolve((sparse.eye(size) - 1e9 * generator.T).tocsc(), start)
    return law @ chain.values(" or ".join(f"2 * {name} > {top}" for name in unbounded))
