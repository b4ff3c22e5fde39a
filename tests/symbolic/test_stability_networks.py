"""Stability with several unbounded variables."""

import itertools

import numpy as np
import pytest
import sympy

import markovspec as ms
from conftest import clock, declare, formula, load, rule
from markovspec.ergodicity.drift.orthant.sums import Sums
from networks import TWO, crowding, network


def same(found, expected, *, points=300):
    """Do two conditions agree at many points?"""
    symbols = sorted(found.free_symbols | expected.free_symbols, key=str)
    both = sympy.lambdify(symbols, [found, expected], "math", dummify=True)
    draws = np.exp(np.random.default_rng(0).uniform(-3, 0, (points, len(symbols))))
    answers = [both(*draw) for draw in draws]
    return all(a == b for a, b in answers) and len({a for a, _ in answers}) == 2


@pytest.mark.parametrize(
    ("name", "values", "parts"),
    [
        ("tandem", {}, ["lam < m1", "lam < m2"]),
        ("queue_and_orbit", {}, ["lam/m1 + l2/m2 < 1"]),
        ("two_orbits", {"c": 1}, ["(lam + l2)*(lam + m1) < mu*m1", "(lam + l2)*(l2 + m2) < mu*m2"]),
        ("erlang_retrials", {"c": 1}, ["lam < mu"]),
        ("erlang_retrials", {"c": 5}, ["lam < 5*mu"]),
        ("general_services", {}, ["lam*d + l2*r/nu < 1"]),
        ("three_with_rework", {}, [f"lam < m{i}*(1 - p)" for i in (1, 2, 3)]),
        ("batches_in_series", {}, ["lam/p < m1", "lam/p < m2"]),
    ],
)
def test_conditions_from_the_literature(name, values, parts):
    found = ms.stability(network(name), values)
    assert same(found.condition, sympy.And(*map(formula, parts)))
    assert found.sufficient == found.necessary == found.condition
    assert not any(isinstance(x, sympy.Eq) for x in found.assumptions)


def test_the_printed_form_and_the_argument():
    found = ms.stability(network("queue_and_orbit"))
    assert str(found.condition) == "l2/m2 + lam/m1 < 1"
    text = " ".join(found.explain().split())
    for part in ("W = a + b*m1/m2 + h", "s = 0 (fleeting)", "substitution", "also necessary"):
        assert part in text
    open_laws = ms.stability(network("general_services"), arbitrary=True)
    assert str(open_laws.condition) == "fast_1*l2 + lam*slow_1 < 1"


@pytest.mark.parametrize(
    ("name", "values", "top"),
    [
        *((name, {}, 60) for name in ("tandem", "queue_and_orbit", "rework", "coupled", "fork")),
        *((name, {}, 60) for name in ("preemptive", "delay_then_queue", "retrial_then_queue")),
        ("coupled", {"l2": 1.2}, 60),
        ("lazy_alone", {}, 60),
        ("two_orbits", {}, 60),
        ("two_orbits", {"c": 2}, 50),
        ("two_orbits", {"c": 3}, 50),
        ("two_linear_orbits", {"t1": 5, "t2": 5}, 60),
        ("erlang_retrials", {"theta": 10}, 60),
        ("impatient_beside_orbit", {}, 60),
        ("batches_in_series", {"p": 0.7}, 60),
        ("three_with_rework", {}, 18),
    ],
)
def test_both_sides_of_the_boundary_against_brute_force(name, values, top):
    found = ms.stability(network(name), values)
    edge, margin = found.critical("lam"), 0.25 if top > 20 else 0.4
    for share, stable in ((1 - margin, True), (1 + margin, False)):
        assert found.holds({"lam": edge * share}) == stable
        crowded = crowding(name, values | {"lam": edge * share}, top)
        assert crowded < 0.1 if stable else crowded > 0.8
    assert found.holds({"lam": edge * (1 - 1e-5)})
    assert not found.holds({"lam": edge * (1 + 1e-5)})


def test_an_inward_drift_that_is_unstable_along_an_axis():
    values = {"lam": 0.8}  # both queues fall while both are busy: 0.8 < 1.5 and 0.2 < 1
    assert crowding("lazy_alone", values, 60) > 0.99
    with pytest.raises(ms.UnstableError, match=r"where a is large.*\(proved\)"):
        ms.stationary(network("lazy_alone"), values)


def test_a_union_of_regions():
    """Rao and Ephremides, IEEE Trans. Inf. Theory 34, 1988, for two queues that disturb each
    other."""
    found = ms.stability(network("coupled"), {"m1": 1, "m2": 1, "f1": 3, "f2": 3})
    regions = [("l2 < 1", "lam < 3 - 2*l2"), ("lam < 1", "l2 < 3 - 2*lam")]
    expected = sympy.Or(*(sympy.And(*map(formula, region)) for region in regions))
    assert isinstance(found.condition, sympy.Or)
    for point in itertools.product([0.3, 0.9, 1.1, 1.7, 2.5, 3.2], repeat=2):
        values = dict(zip(["lam", "l2"], point, strict=True))
        assert bool(found.condition.subs(values)) == bool(expected.subs(values))
        assert found.holds(values) == bool(expected.subs(values))


def test_bounds_where_an_axis_has_no_formula():
    rules = {
        "arrive": rule("lam", "a += 1"),
        "other": rule("0.5 + s", "b += 1"),
        "switch": rule("1", "s = 1 - s"),
        "first": rule("1 if b > 0 else 2 + 2 * s", "a -= 1", "a > 0"),
        "second": rule("3", "b -= 1", "b > 0"),
    }
    found = ms.stability(declare(TWO | {"s": "0..1"}, rules, {"lam": 1}))
    assert found.condition is None
    low, high = (x.as_set().sup for x in (found.sufficient, found.necessary))
    assert 1 < low < found.critical("lam") < high < 4
    assert "Stable only if" in repr(found)
    assert found.verdict({"lam": float(low + high) / 2}).endswith("(estimated)")
    assert found.verdict({"lam": 1}).endswith("(proved)")


def test_equality_is_not_stable():
    assert not ms.stability(network("tandem")).holds({"lam": 0.9})
    assert ms.stability(network("tandem")).holds({"lam": "0.9 - 1e-40"})
    assert not ms.stability(network("erlang_retrials")).holds({"lam": 1})


def test_an_overloaded_network_is_refused_with_its_condition():
    with pytest.raises(ms.UnstableError, match="It needs lambda < m2"):
        ms.stationary(load("open_tandem"), {"lambda": 0.95})
    assert ms.stationary(network("fork")).report.stability.endswith("(proved)")


def test_a_clock_that_is_dropped_counts_by_its_phases_or_not_at_all():
    def repeating(law):
        rules = {
            "arrive": rule("lam", "a += 1"),
            "urgent": rule("1", "b += 1"),
            "high": rule("2", "b -= 1", "b > 0"),
            "low": clock(law, "a -= 1", "a > 0 and b == 0"),
        }
        return ms.stability(declare(TWO, rules, {"lam": 0.1}))

    # With f = (2/3)**2, a customer takes (1/f - 1) / 1 of the free time, which is half of all.
    assert repeating("erlang(2, 2)").critical("lam") == pytest.approx(0.5 / 1.25)
    assert "whole law matters" in repeating("deterministic(1)").reason


def test_a_wrong_sum_is_caught(monkeypatch):
    solve = Sums.solve

    def wrong(self, equations):
        found = solve(self, equations)
        return found and found | {"drift": -self.one}

    monkeypatch.setattr(Sums, "solve", wrong)
    assert "failed its check" in ms.stability(network("tandem")).reason
