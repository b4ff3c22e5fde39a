"""Stability with counts inside sums, and with families that grow with the level."""

import itertools
import math

import numpy as np
import pytest
import sympy

import markovspec as ms
from conftest import clock, declare, load, rule

THRESHOLDS = declare(
    {"n": "0..", "j": "0..c"},
    {
        "arrive": rule("lam", "n += 1"),
        "on": rule("alpha", "j += 1", "j < c and n >= N*j + 1"),
        "serve": rule("min(n, j)*mu", "n -= 1; j = j - 1 if n - 1 < L*(j - 1) + 1 else j", "j > 0"),
    },
    {"lam": 2, "mu": 1, "alpha": 0.5, "c": 4, "L": 2, "N": 6},
)
STOCK = declare(
    {"n": "0..", "i": "0..S"},
    {
        "arrive": rule("lam", "n += 1", "i > 0"),
        "serve": rule("mu", "n -= 1; i -= 1", "n > 0 and i > 0"),
        "perish": rule("i*g", "i -= 1"),
        "refill": rule("beta", "i += S - s", "i <= s"),
    },
    {"lam": 0.8, "mu": 2, "beta": 0.7, "g": 0.1, "s": 10, "S": 50},
    {"i": "S"},
)


@pytest.mark.parametrize(
    ("model", "values", "condition", "assumed"),
    [
        (THRESHOLDS, {}, "lam < c*mu", []),
        (STOCK, {}, "lam < mu", ["S > s"]),
        (STOCK, {"S": 50, "s": 10}, "lam < mu", []),
        (load("joint_abandonment"), {}, "lambda < mu", ["p <= 1"]),
        (load("erlang_retrial_times"), {}, "lambda < mu", []),
    ],
)
def test_conditions_without_pinned_counts(model, values, condition, assumed):
    found = ms.stability(model, values)
    assert (str(found.condition), list(map(str, found.assumptions))) == (condition, assumed)


# By name: the rates up and down of j in 0..K, and the drift of n, as Python and as rules.
BIRTH_DEATH = {
    "waiting_room": (
        lambda j, K, c: (1.5 + 0.8, min(j, c) * 1.1, 1.5 if j == K else -0.8),
        [
            rule("lam", "j += 1", "j < K"),
            rule("lam", "n += 1", "j == K"),
            rule("min(j, c) * mu", "j -= 1"),
            rule("nu", "j += 1; n -= 1", "j < K and n > 0"),
        ],
    ),
    "fork_join": (
        lambda j, K, c: (0.8, 1.1, 1.5 - 1.1 * (j > 0)),
        [
            rule("lam", "n += 1"),
            rule("nu", "j += 1", "j < min(n, K)"),
            rule("mu", "j -= 1; n -= 1", "j > 0"),
        ],
    ),
    "breakdowns": (
        lambda j, K, c: (0.8, j, 1.5 - 1.1 * j),
        [
            rule("lam", "n += 1"),
            rule("min(n, j) * mu", "n -= 1"),
            rule("j", "j -= 1"),
            rule("nu", "j += 1", "j < K"),
        ],
    ),
    "impatience": (
        lambda j, K, c: (0.8, 1.1 + j * 0.8, 1.5 - 3 * (j == 0)),
        [
            rule("lam", "n += 1"),
            rule("3", "n -= 1", "j == 0 and n > 0"),
            rule("mu + j * nu", "j -= 1", "j > 0"),
            rule("nu", "j += 1", "j < K"),
        ],
    ),
    "guard_channels": (
        lambda j, K, c: (1e9 if j < c else 0.8, j * 1.1, -1e9 if j < c else 1.5),
        [
            rule("lam", "j += j < c; n += j >= c"),
            rule("nu", "j += 1", "j < K"),
            rule("j * mu", "j -= 1"),
            rule("n", "j += 1; n -= 1", "j < c"),
        ],
    ),
}


@pytest.mark.parametrize("name", BIRTH_DEATH)
def test_a_count_stays_a_symbol_inside_a_sum(name):
    rates, rules = BIRTH_DEATH[name]
    values = {"lam": 1.5, "mu": 1.1, "nu": 0.8, "K": 6, "c": 3}
    found = ms.stability(
        declare({"n": "0..", "j": "0..K"}, dict(zip("abde", rules, strict=False)), values)
    )
    assert found.condition.has(sympy.Sum)
    assert not any(isinstance(x, sympy.Eq) for x in found.assumptions)
    for K, c in itertools.product([1, 2, 3, 7, 12], [1, 2, 5]):
        point = values | {"K": K, "c": c}
        if all(assumption.subs(point) for assumption in found.assumptions):
            up, down, drift = np.array([rates(j, K, c) for j in range(K + 1)]).T
            weights = np.cumprod([1, *(up[:-1] / down[1:])])
            gap = (found.condition.lhs - found.condition.rhs).subs(point).doit()
            first = c if name == "guard_channels" else 0  # the weight that is 1
            assert float(gap) == pytest.approx(weights @ drift / weights[first], rel=1e-6)


def test_erlangs_loss_formula_decides_constant_retrials():
    found = ms.stability(ms.example("constant_retrial"))
    values = {"mu": 1, "nu": 2, "c": 20}
    edge, loss = found.critical("lambda", values), 1
    for servers in range(1, 21):
        loss = (edge + 2) * loss / (servers + (edge + 2) * loss)
    assert math.isclose(edge * loss, 2 * (1 - loss))
    assert len(str(ms.stability(ms.example("constant_retrial"), {"c": 20}).condition)) < 130
    single = ms.stability(ms.example("constant_retrial"), {"c": 1})
    assert str(single.condition) == "lambda*(lambda + nu) < mu*nu"


def test_a_load_is_set_against_one():
    rules = {
        "arrive": rule("lam", "n += 1"),
        "serve": clock(
            "uniform(a, b)",
            "n -= 1; s = k",
            "n > 0 and s == 0",
            each="k in 0..1",
            weight="p if k else 1 - p",
        ),
        "rest": clock("gamma(r, nu)", "s = 0", "s == 1"),
    }
    values = {"lam": 0.3, "a": 1, "b": 2, "p": 0.5, "r": 2, "nu": 3}
    found = ms.stability(declare({"n": "0..", "s": "0..1"}, rules, values))
    assert "(a + b)/2" in repr(found)
    assert found.condition.rhs == 1
    assert sympy.expand(found.condition.lhs - sympy.S("lam*((a + b)/2 + p*r/nu)")) == 0


def test_a_repeated_part_gets_a_name():
    rules = {
        "arrive": rule("lam + extra + more", "j += j < c; n += j == c"),
        "serve": rule("j * mu", "j -= 1"),
        "retry": rule("nu + search + other", "j += 1; n -= 1", "j < c and n > 0"),
    }
    values = dict.fromkeys(["lam", "extra", "more", "mu", "nu", "search", "other"], 1)
    found = ms.stability(declare({"n": "0..", "j": "0..c"}, rules, values | {"c": 9}))
    assert "where A = extra + lam + more + nu + other + search" in repr(found)
    assert r"\quad A = " in found.latex()


def catastrophes(arrival, rate, do="n -= k", when=None, each="k in 0..n"):
    rules = {"arrive": rule(arrival, "n += 1"), "hit": rule(rate, do, when, each=each)}
    return ms.stability(declare({"n": "0.."}, rules, {"lam": 3, "z": 1, "p": 0.2}))


def test_catastrophes_tame_any_constant_stream():
    for found in (
        catastrophes("lam", "z * binomial(k, n, p)"),
        catastrophes("lam", "z * binomial(k, n, p)", "n = k"),
        catastrophes("lam", "z / n", when="n > 0", each="k in 1..n"),
    ):
        assert found.condition is sympy.true
        assert found.holds({"lam": 1000})


def test_against_births_the_mean_jump_is_only_sufficient():
    """The boundary is lam = -z*log(1 - p): Brockwell, Gani and Resnick, Adv. Appl. Prob. 14,
    1982."""
    found = catastrophes("1 + n * lam", "z * binomial(k, n, p)")
    assert (found.condition, str(found.sufficient), found.necessary) == (None, "lam < p*z", None)
    assert found.holds({"lam": 0.19})
    with pytest.raises(ms.AccuracyError, match="undecided"):
        found.holds({"lam": 0.21})  # stable in truth


def test_a_family_whose_members_differ_in_kind_is_left_undecided():
    found = catastrophes("lam", "z * binomial(k, n, p)", when="3 * k > n")
    assert found.condition is None


def test_joint_abandonment_cannot_help_an_overloaded_server():
    with pytest.raises(ms.UnstableError, match="It needs lambda < mu"):
        ms.stationary(load("joint_abandonment"), {"lambda": 1.01})
    assert not ms.stability(load("joint_abandonment")).holds({"lambda": 1})


def test_verdicts_are_labelled():
    found = ms.stability(ms.example("mmc_retrial"))
    assert found.verdict({"lambda": 4}).startswith("stable: ")
    assert found.verdict({"lambda": 6}).endswith("(proved)")
    assert ms.stationary(ms.example("mmc_retrial")).report.stability.endswith("(estimated)")
    assert ms.stationary(ms.example("tandem")).report.stability.endswith("finite (proved)")
