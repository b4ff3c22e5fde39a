"""Variants from the queueing literature. Each condition is compared with one worked out on paper,
and with how the probability of a truncated chain falls off on either side of the boundary."""

import math
import random
import re

import numpy as np
import pytest
import sympy
from scipy import sparse
from scipy.sparse.linalg import splu

import brute
import markovspec as ms

DEFAULTS = {"lam": 0.7, "mu": 1, "theta": 2, "nu": 1.5, "p": 0.6, "q": 0.3, "a": 0.4, "b": 0.9}
DEFAULTS |= {"g": 0.5, "d": 0.5, "eta": 2, "c": 3, "K": 5, "B": 2, "N": 4, "r": 2}
OTHERS = {"mu": 1.25, "theta": 3, "nu": 2, "p": 0.7, "a": 0.6, "c": 2, "K": 4, "B": 3, "r": 3}
LAWS = {
    "deterministic": lambda d: brute.discrete({d: 1}),
    "uniform": brute.uniform,
    "erlang": brute.gamma,
    "hyperexponential": lambda w, r: brute.mixture(
        *((chance, brute.gamma(1, rate)) for chance, rate in zip(w, r, strict=True))
    ),
}

# A rule is "guard | rate | jump | family"; a rate that starts with @ is a law.
MANY, ONE, QUEUE = "n:0.. j:0..c", "n:0.. s:0..2", "n:0.."
ENTER, BLOCK = "j < c | lam | j += 1", "j == c | lam | n += 1"
SERVE, RETRY = " | j * mu | j -= 1", "j < c | n * theta | n -= 1; j += 1"
CLASSIC = [ENTER, BLOCK, SERVE, RETRY]
ARRIVE = ["s == 0 | lam | s = 1", "s > 0 | lam | n += 1"]
FINISH, SEIZE = "s == 1 | mu | s = 0", "s == 0 | n * theta | n -= 1; s = 1"
STEADY = "s == 0 and n > 0 | nu | n -= 1; s = 1"
COLLIDE = ["s == 1 | lam | n += 2; s = 0", "s == 1 | n * theta | n += 1; s = 0"]
SPILL, JOIN = "j = min(j + k, c); n += max(j + k - c, 0)", " | lam | n += 1"
FLIP = " | a if v == 0 else b | v = 1 - v"

# name: (condition, variables, rules...)
VARIANTS = {
    "feedback": ("lam < c*mu*(1 - p)", MANY, ENTER, BLOCK, RETRY,
                 " | j * mu * (1 - p) | j -= 1", " | j * mu * p | j -= 1; n += 1"),
    "balking": ("lam*p < c*mu", MANY, ENTER, SERVE, RETRY, "j == c | lam * p | n += 1"),
    "non-persistent": ("True", MANY, *CLASSIC, "j == c | n * theta * (1 - p) | n -= 1"),
    "linear policy": ("lam < c*mu", MANY, ENTER, BLOCK, SERVE,
                      "j < c and n > 0 | nu + n * theta | n -= 1; j += 1"),
    "few may retry": ("lam*(lam + N*theta) < mu*N*theta", ONE, *ARRIVE, FINISH,
                      "s == 0 | min(n, N) * theta | n -= 1; s = 1"),
    "all idle": ("lam**c < factorial(c)*mu**c", MANY, ENTER, BLOCK, SERVE,
                 "j == 0 | n * theta | n -= 1; j += 1"),
    "one reserved": ("lam**2 < c*(c - 1)*mu**2", MANY, ENTER, BLOCK, SERVE,
                     "j < c - 1 | n * theta | n -= 1; j += 1"),
    "each idle server": ("lam < c*mu", MANY, ENTER, BLOCK, SERVE,
                         " | n * theta * (c - j) | n -= 1; j += 1"),
    "retrials get lost": ("lam*p < c*mu", MANY, ENTER, BLOCK, SERVE,
                          "j < c | n * theta * p | n -= 1; j += 1",
                          "j < c | n * theta * (1 - p) | n -= 1"),
    "retrials breed": ("False", MANY, *CLASSIC, "j == c | n * q | n += 1"),
    "all are counted": ("lam < c*mu", MANY, "j < c | lam | j += 1; n += 1", BLOCK,
                        " | j * mu | j -= 1; n -= 1", "j < c | (n - j) * theta | j += 1"),
    "shifted": ("lam < c*mu", "j:1..c+1 n:5..", "j <= c | lam | j += 1", "j > c | lam | n += 1",
                " | (j - 1) * mu | j -= 1", "j <= c | (n - 5) * theta | n -= 1; j += 1"),
    "no upper end": ("lam < c*mu", "n:0.. j:0..", *CLASSIC),
    "collisions": ("2*lam < mu", ONE, ARRIVE[0], SEIZE, FINISH, *COLLIDE),
    "collisions, breakdowns": ("lam*(a + 2*b + g) < b*mu", ONE, ARRIVE[0], SEIZE, FINISH, *COLLIDE,
                               "s == 2 | lam | n += 1", "s == 1 | a | s = 2; n += 1",
                               "s == 0 | g | s = 2", "s == 2 | b | s = 0"),
    "collisions, two speeds": ("2*lam < p*mu + (1 - p)*eta", ONE, ARRIVE[0], SEIZE, *COLLIDE,
                               "s == 1 | @hyperexponential([p, 1 - p], [mu, eta]) | s = 0"),
    "outgoing calls": ("lam*((lam + nu)/mu + a/eta) < nu", ONE, *ARRIVE, STEADY, FINISH,
                       "s == 0 | a | s = 2", "s == 2 | eta | s = 0"),
    "outgoing, many lines": ("lam < c*mu", "n:0.. i:0..c j:0..c", "i + j < c | lam | i += 1",
                             "i + j == c | lam | n += 1", " | i * mu | i -= 1",
                             " | j * eta | j -= 1", " | (c - i - j) * a | j += 1",
                             "i + j < c | n * theta | n -= 1; i += 1"),
    "vacations": ("lam*(1/mu + p/g) < 1", ONE, *ARRIVE, SEIZE, "s == 1 | mu * (1 - p) | s = 0",
                  "s == 1 | mu * p | s = 2", "s == 2 | g | s = 0"),
    "starting failures": ("lam*(p/mu + (1 - p)/b) < p", ONE, ARRIVE[1], FINISH,
                          "s == 0 | lam * p | s = 1", "s == 0 | lam * (1 - p) | s = 2; n += 1",
                          "s == 0 | n * theta * p | n -= 1; s = 1",
                          "s == 0 | n * theta * (1 - p) | s = 2", "s == 2 | b | s = 0"),
    "breakdowns": ("lam < c*mu*b/(a + b)", MANY, JOIN, " | min(n, j) * mu | n -= 1",
                   " | j * a | j -= 1", " | (c - j) * b | j += 1"),
    "orbit search": ("lam*(lam + nu) < mu*(p*lam + nu)", ONE, *ARRIVE, STEADY,
                     "s == 1 | mu * (1 - p if n > 0 else 1) | s = 0",
                     "s == 1 and n > 0 | mu * p | n -= 1"),
    "impatient buffer": ("lam < c*mu + (K - c)*g", "n:0.. j:0..K", "j < K | lam | j += 1",
                         "j == K | lam | n += 1", " | min(j, c) * mu + max(j - c, 0) * g | j -= 1",
                         "j < K | n * theta | n -= 1; j += 1"),
    "Erlang stages": ("lam < mu", "n:0.. s:0..r", *ARRIVE, SEIZE, "0 < s < r | r * mu | s += 1",
                      "s == r | r * mu | s = 0"),
    "MMPP input": ("lam*(b + 2*a)/(a + b) < c*mu", MANY + " v:0..1", FLIP, SERVE, RETRY,
                   " | lam * (1 + v) | j = min(j + 1, c); n += j == c"),
    "fixed batches": ("B*lam < c*mu", MANY, SERVE, RETRY, f" | lam | {SPILL.replace('k', 'B')}"),
    "uniform batches": ("lam*(B + 1)/2 < c*mu", MANY, SERVE, RETRY,
                        f" | lam / B | {SPILL} | k in 1..B"),
    "binomial batches": ("lam*B*p < c*mu", MANY, SERVE, RETRY,
                         f" | lam * binomial(k, B, p) | {SPILL} | k in 0..B"),
    "Poisson batches": ("lam*(1 + g) < c*mu", MANY, SERVE, RETRY,
                        f" | lam * poisson(k - 1, g) | {SPILL} | k in 1.."),
    "masses written out": ("lam/(1 - q) < mu", QUEUE, "n > 0 | mu | n -= 1",
                           " | lam * (1 - q) * q**(k - 1) | n += k | k in 1.."),
    "bulk service": ("lam < B*mu", QUEUE, JOIN, "n > 0 | mu | n -= min(n, B)"),
    "negative customers": ("lam < c*mu + g", MANY, *CLASSIC, "j > 0 | g | j -= 1"),
    "disasters": ("True", MANY, *CLASSIC, "j == c | g | n = 0"),
    "halving": ("True", QUEUE, JOIN, " | g | n = n // 2"),
    "odd and even": ("lam**2 < mu*eta", QUEUE, JOIN, "n > 0 | mu if n % 2 else eta | n -= 1"),
    "immigration": ("lam < mu", QUEUE, " | a + n * lam | n += 1", " | n * mu | n -= 1"),
    "discouragement": ("True", QUEUE, " | lam * exp(-a * n) | n += 1", "n > 0 | mu | n -= 1"),
    "general service": ("lam*(a + b)/2*(lam + nu) < nu", ONE, *ARRIVE, STEADY,
                        "s == 1 | @uniform(a, b) | s = 0"),
    "general retrials": ("lam < mu*exp(-lam*d)", ONE, *ARRIVE, FINISH,
                         "s == 0 and n > 0 | @deterministic(d) | n -= 1; s = 1"),
    "service is repeated": ("lam*(1 - exp(-a*d))*(1/a + 1/b) < exp(-a*d)", ONE, *ARRIVE, SEIZE,
                            "s == 1 | @deterministic(d) | s = 0", "s == 1 | a | s = 2",
                            "s == 2 | b | s = 1"),
    "general input, one line": ("lam*(nu + mu*exp(-(mu + nu)/lam)) < "
                                "mu*nu*(1 - lam*(1 - exp(-(mu + nu)/lam))/(mu + nu))", ONE, FINISH,
                                STEADY, " | @deterministic(1 / lam) | s = 1; n += s"),
    "general input": ("lam < c*mu", MANY, SERVE, RETRY,
                      " | @deterministic(1 / lam) | j = min(j + 1, c); n += j == c"),
}  # fmt: skip
NEEDS_A_NUMBER = {"retrials breed": {"c": 3}}


def declaration(variables, *lines):
    rules = {}
    for number, line in enumerate(lines):
        when, rate, do, *each = (part.strip() for part in line.split("|"))
        timing = {"after": rate[1:]} if rate.startswith("@") else {"rate": rate}
        parts = {"when": when, "do": do, "each": "".join(each)}
        rules[f"r{number}"] = timing | {key: text for key, text in parts.items() if text}
    words = re.findall(r"\w+", variables + " ".join(lines))
    parameters = {name: value for name, value in DEFAULTS.items() if name in words}
    return parameters, dict(part.split(":") for part in variables.split()), rules


def at(condition, values):
    return condition.subs({sympy.Symbol(k): sympy.Rational(str(v)) for k, v in values.items()})


def falls_off(values, variables, rules):
    """Does a truncated chain hold less probability in one stretch of levels than in the last?"""
    laws = {k: eval(rule["after"], LAWS | values) for k, rule in rules.items() if "after" in rule}
    top = 60 if laws else 250
    chain = brute.from_rules(variables, rules, values, top={"n": top}, laws=laws, longest=20)
    stretches = [f"{top * low // 5} <= n < {top * (low + 1) // 5}" for low in (2, 3, 4)]
    if laws:
        lower, upper, last = map(chain.mean, stretches)
    else:
        source, target, rate, _ = zip(*chain.edges, strict=True)
        inflow = sparse.csc_matrix((rate, (target, source)), (len(chain.states),) * 2)
        factors = splu((sparse.diags(inflow.sum(axis=0).A1 + 1e-11) - inflow).tocsc())
        shares = factors.solve(factors.solve(np.ones(len(chain.states))))
        lower, upper, last = (shares @ chain.values(part) / shares.sum() for part in stretches)
        last += shares @ chain.values(f"n == {top}") / shares.sum()
    return bool(upper < lower and last < 0.5)


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant(name):
    expected, *declared = VARIANTS[name]
    parameters, variables, rules = declaration(*declared)
    model = ms.Model(parameters, variables, rules=rules)
    found = ms.stability(model)
    expected = sympy.sympify(expected, {key: sympy.Symbol(key) for key in DEFAULTS})
    fixed = {str(x.lhs): int(x.rhs) for x in found.assumptions if isinstance(x, sympy.Eq)}
    assert fixed == NEEDS_A_NUMBER.get(name, {})
    assert "Foster" in found.explain()

    values = {key: OTHERS.get(key, value) for key, value in parameters.items()} | fixed
    if isinstance(expected, bool):
        assert found.condition is sympy.S(expected)
        sides = {5 if expected else 0.1: expected}
    else:
        assert found.condition.free_symbols == expected.free_symbols
        edge = found.critical("lam", values)
        left, right = (float(at(side, values | {"lam": edge})) for side in expected.args)
        assert math.isclose(left, right, rel_tol=1e-12)
        assert found.holds(values | {"lam": edge * (1 - 1e-7)})
        assert not found.holds(values | {"lam": edge * (1 + 1e-7)})
        sides = {round(0.95 * edge, 4): True, round(1.05 * edge, 4): False}
    for load, stable in sides.items():
        point = values | {"lam": load}
        assert falls_off(point, variables, rules) == stable
        assert bool(at(found.condition, point)) == found.holds(point) == stable
        if stable:
            assert ms.stationary(model, point, tol=1e-4).report.stability.startswith("stable")
        else:
            with pytest.raises(ms.UnstableError):
                ms.stationary(model, point)


def test_collisions_that_conserve_customers_are_not_judged_by_rounding():
    """Both fast rules keep n + j, so the leading terms of the drift cancel exactly."""
    parameters, variables, rules = declaration(MANY, *CLASSIC, "j > 0 | g * n | j -= 1; n += 1")
    found, chance = ms.stability(ms.Model(parameters, variables, rules=rules)), random.Random(1)
    for _ in range(25):
        values = {key: round(chance.uniform(0.3, 2), 3) for key in ("lam", "theta", "g")}
        weights = [(values["theta"] / values["g"]) ** j for j in range(4)]
        busy = np.average(range(4), weights=weights)
        assert found.holds(values) == (values["lam"] < busy)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_mixture_of_features_holds_for_other_counts(seed):
    chance = random.Random(seed)
    guards = ["n >= 0", "j == c", "j < c", "j == 0", "n > N"]
    jumps = [("n >= 0", "n += 1"), ("n > 0", "n -= 1"), ("j > 0", "j -= 1; n += 1")]
    jumps += [("j < c", "j += 1"), ("n >= 0", "n = max(n - B, 0)"), ("j > 0", "j -= 1")]
    rates = ["g", "g * j", "g * (c - j)"]
    extras = [
        f"{need} and {chance.choice(guards)} | {chance.choice(rates)} | {do}"
        for need, do in chance.sample(jumps, 2)
    ]
    parameters, variables, rules = declaration(MANY, *CLASSIC, *extras)
    found = ms.stability(ms.Model(parameters, variables, rules=rules))
    for c in (2, 5):
        values = parameters | {"c": c, "g": 0.3}
        edge = found.critical("lam", values)
        for factor in (0.9, 1.1):
            point = values | {"lam": round(factor * edge, 4)}
            assert all(at(assumption, point) for assumption in found.assumptions)
            assert bool(at(found.condition, point)) == (factor < 1)
            assert falls_off(point, variables, rules) == (factor < 1)
