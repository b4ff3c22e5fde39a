"""Where no truncated chain can tell the truth: very high levels, leading terms that cancel, and
moments that do not exist. The models are drawn from families whose answers are known by theory."""

import random

import pytest
import scipy.stats
import sympy

import markovspec as ms

from .case import Case
from .checks.formulas import roots_if_assumed, with_values
from .checks.stability import seems_stable

QUICK_SEEDS = 4
SEEDS_OF_A_LONG_DRAW = 40


def pytest_generate_tests(metafunc):
    seeds = SEEDS_OF_A_LONG_DRAW * metafunc.config.getoption("--long") or QUICK_SEEDS
    metafunc.parametrize("seed", range(seeds))


def queue(up, down, parameters=None, **more_rules):
    """`up` and `down` are rates, or the keys of these rules."""
    up, down = (keys if isinstance(keys, dict) else {"rate": keys} for keys in (up, down))
    rules = {"up": {"do": "n += 1"} | up, "down": {"when": "n > 0", "do": "n -= 1"} | down}
    declared = {"parameters": parameters or {}, "variables": {"n": "0.."}}
    return Case(declared | {"rules": rules | more_rules})


def test_the_last_change_decides_however_far_out_it_is(seed):
    far = f"10**{random.Random(seed).randint(12, 19)}"
    for up, is_stable in [
        (f"1 + 5 * (n > {far})", False),
        (f"3 - 2 * (n > {far})", True),
        (f"3 * (n != {far})", True),  # the chain is finite
        (f"1 + n / {far}", False),
        (f"max(3 - n / {far}, 1)", True),
    ]:
        assert queue(up, 2).call(ms.stability).condition == is_stable, up


def test_leading_terms_that_cancel(seed):
    """The ratio of two neighbouring probabilities is 1 + (a + b - c - 2) / n + O(1 / n²), so by
    Gauss's test their sum is finite if and only if a + b - c < 1.
    """
    chance = random.Random(seed)
    a, b = chance.randint(1, 4), chance.randint(1, 4)
    for excess in (-1.5, 0.5, 1.5):
        case = queue(f"(n + {a}) * (n + {b})", f"n * (n + {a + b - excess})")
        assert case.call(ms.stability).condition == (excess < 1), (a, b, excess)


def test_a_condition_holds_for_all_counts_that_meet_its_assumptions(seed):
    """A queue that grows in steps of b, but not from the level K, may or may not get past K."""
    chance = random.Random(seed)
    defaults = {"lam": 0.2, "K": chance.randint(2, 5), "b": chance.randint(1, 2)}
    case = queue({"rate": "lam", "when": "n != K", "do": "n += b"}, 1, defaults)
    found = case.call(ms.stability)
    assert roots_if_assumed(found.assumptions, case) is not None
    for barrier, step in [(2, 1), (3, 2), (4, 1), (4, 2), (5, 3)]:
        there = case.at({"lam": 2, "K": barrier, "b": step})
        if roots_if_assumed(found.assumptions, there) is not None:
            assert bool(with_values(found.condition, there)) == seems_stable(there), there.values


def _claims_a_number(found, formula, case):
    is_assumed = roots_if_assumed(found.assumptions, case) is not None
    return is_assumed and with_values(formula, case) != sympy.oo


def test_a_formula_claims_no_mean_that_is_infinite(seed):
    chance = random.Random(seed)
    pareto = queue("lam", {"after": "pareto(a, 1)"}, {"lam": 0.1, "a": chance.randint(3, 6)})
    found = pareto.call(ms.closed_form)
    assert _claims_a_number(found, found.mean("n"), pareto)
    heavy_tail = pareto.at({"a": round(chance.uniform(1.3, 1.99), 2)})
    assert not _claims_a_number(found, found.mean("n"), heavy_tail)

    # The mean grows at the rate lam - mu between disasters, which come at the rate 1.
    wipe = {"rate": 1, "do": "n = 0"}
    births = queue("lam * n + 1", "mu * n", {"lam": 0.2, "mu": 0.1}, wipe=wipe)
    found = births.call(ms.closed_form)
    assert with_values(found.mean("n"), births) == pytest.approx(1 / 0.9)
    explosive = births.at({"lam": round(chance.uniform(1.2, 3), 2)})
    assert not _claims_a_number(found, found.mean("n"), explosive)


def test_a_generating_function_is_infinite_beyond_its_radius(seed):
    load = sympy.Rational(random.Random(seed).randint(4, 8), 10)
    found = queue(str(load), 1).call(ms.closed_form)
    assert found.pgf("n", sympy.Rational(6, 5)) == (1 - load) / (1 - load * 6 / 5)
    assert found.pgf("n", 3) == sympy.oo


def test_scipy_laws_give_the_formula_of_pollaczek_and_khinchine(seed):
    shape = round(random.Random(seed).uniform(4.5, 7), 1)
    laws = [
        scipy.stats.f(5, 9 + seed // 6 % 4),
        scipy.stats.invgamma(shape),
        scipy.stats.lomax(shape),
        scipy.stats.invweibull(shape),
        scipy.stats.triang(1 / shape),
        scipy.stats.chi(shape),
    ]
    law = laws[seed % len(laws)]
    rate = round(0.4 / law.mean(), 3)
    load = rate * law.mean()
    mean = load + rate**2 * law.moment(2) / (2 * (1 - load))
    case = queue(rate, {"after": law})
    case.agree(law.dist.name, case.call(ms.stationary).mean("n"), mean)


def test_a_scipy_law_without_a_mean_makes_the_queue_unstable(seed):
    chance = random.Random(seed)
    family = chance.choice([scipy.stats.invweibull, scipy.stats.lomax, scipy.stats.invgamma])
    law = family(round(chance.uniform(0.4, 0.9), 1))
    assert queue(0.01, {"after": law}).call(ms.stability).holds() is False
