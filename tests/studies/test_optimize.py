"""Derivatives and optima, against closed forms."""

import itertools
import math
from fractions import Fraction

import mpmath
import pytest

import markovspec as ms

QUEUE = ms.example("mmc")


def queue(rate="mu", **parameters):
    model = ms.Model({"lambda": 1, "mu": 2} | parameters, {"n": "0.."}, {"size": "n"})
    model.rule("arrive", rate="lambda", do="n += 1")
    model.rule("serve", when="n > 0", rate=rate, do="n -= 1")
    return model


def erlang_loss():
    model = ms.Model({"a": 10, "c": 1}, {"j": "0..c"}, {"blocking": "j == c"})
    model.rule("arrive", when="j < c", rate="a", do="j += 1")
    model.rule("serve", rate="j", do="j -= 1")
    return model


def erlang_b(c, a):
    return a**c / math.factorial(c) / sum(a**k / math.factorial(k) for k in range(c + 1))


def test_the_slope_of_an_orbit():
    """With one server, the mean orbit is rho * (rho + lambda / theta) / (1 - rho)."""
    values = {"c": 1, "lambda": 0.6, "theta": 0.3}
    slope = ms.sensitivity(ms.example("mmc_retrial"), values, of="orbit", wrt="theta")
    assert slope == pytest.approx(-10, rel=1e-10)


@pytest.mark.parametrize("load", ["0", "1e-30", "1/2", "0.999999", "0.999999999999"])
def test_slopes_from_no_load_to_nearly_critical(load):
    slope = ms.sensitivity(queue(), {"mu": 1, "lambda": load}, of="size", wrt="lambda")
    assert slope == pytest.approx(float(1 / (1 - Fraction(load)) ** 2), rel=1e-10)


def test_derived_parameters():
    model = queue(mu="lambda / rho", rho=0.5)
    assert ms.sensitivity(model, of="size", wrt="rho") == pytest.approx(4, rel=1e-10)
    assert ms.sensitivity(model, of="size", wrt="mu") == pytest.approx(-1, rel=1e-10)
    assert ms.sensitivity(model, of="size", wrt="lambda") == 0
    assert ms.sensitivity(model, of="n / lambda", wrt="lambda") == pytest.approx(-1, rel=1e-10)


def test_forty_digits_at_an_irrational_point():
    slope = ms.sensitivity(queue(mu="sqrt(2)"), of="size", wrt="mu", digits=40)
    with mpmath.workdps(60):
        assert abs(slope * (mpmath.sqrt(2) - 1) ** 2 + 1) < 1e-40


def test_a_kink_and_its_neighbourhood():
    model = queue("min(mu, 2)")
    with pytest.raises(ms.ModelError, match="slopes -1 and 0"):
        ms.sensitivity(model, of="size", wrt="mu")
    slope = ms.sensitivity(model, {"mu": "2 - 1e-12"}, of="size", wrt="mu")
    assert slope == pytest.approx(-1, rel=1e-10)


@pytest.mark.parametrize(
    ("model", "values", "wrt", "message"),
    [
        (erlang_loss(), {}, "c", "integer parameter"),
        (queue("2 + floor(mu)"), {}, "mu", "jumps"),
        (queue("2 + sqrt(mu)"), {"mu": 0}, "mu", "may be infinite"),
        (queue(), {"mu": 1}, "mu", "not stable"),
        (queue(), {}, "lamda", "lambda"),
        (queue(w=[1, 2]), {}, "w", "array"),
    ],
)
def test_no_derivative(model, values, wrt, message):
    with pytest.raises(ms.MarkovSpecError, match=message):
        ms.sensitivity(model, values, of=next(iter(model.measures)), wrt=wrt)


def test_the_best_h_of_the_finite_queue():
    model = ms.example("finite_retrial")
    best = ms.optimize(model, maximize="T", over={"h": (0, 1)})
    assert 0.44 < best.values["h"] < 0.45
    assert best.objective > 2239.1458
    assert abs(ms.sensitivity(model, best.values, of="T", wrt="h")) < 1e-4


def test_the_fewest_servers():
    best = ms.optimize(
        erlang_loss(), minimize="c", over={"c": range(1000, 0, -1)}, subject_to="blocking < 0.01"
    )
    fewest = next(c for c in itertools.count(1) if erlang_b(c, 10) < 0.01)
    assert best.values == {"c": fewest}
    assert best.measures["blocking"] == pytest.approx(erlang_b(fewest, 10))
    assert f"c {fewest}" in " ".join(repr(best).split())
    assert ms.optimize(QUEUE, minimize="c", over={"c": range(1, 20)}).objective == 10


@pytest.mark.parametrize("ends", [(0, 10), (0.001, 1e6)])
def test_the_square_root_rule(ends):
    best = ms.optimize(queue(), minimize="mu + 4 * size", over={"mu": ends})
    assert (best.values["mu"], best.objective) == pytest.approx((3, 5), rel=1e-6)


@pytest.mark.parametrize(
    "condition",
    [
        "size <= 4",
        "3.99 <= size <= 4",
        lambda model, values: ms.stationary(model, values).mean("n") <= 4,
    ],
)
def test_a_binding_constraint(condition):
    best = ms.optimize(queue(), maximize="lambda", over={"lambda": (0, 3)}, subject_to=condition)
    assert best.objective == pytest.approx(1.6, rel=1e-9)
    assert best.measures["size"] <= 4


def test_two_real_parameters():
    """On the boundary mu = 2 * lambda, the profit is 6 * lambda - 4 * lambda**2."""
    over = {"lambda": (0.1, 3), "mu": (0.1, 3)}
    best = ms.optimize(queue(), maximize="6 * lambda - mu**2", over=over, subject_to=["size <= 1"])
    assert best.objective == pytest.approx(2.25, rel=1e-8)
    assert best.values == pytest.approx({"lambda": 0.75, "mu": 1.5}, rel=1e-4)


def test_real_and_integer_parameters_and_a_function():
    def cost(model, values):
        return values["mu"] * values["c"] + 4 * ms.stationary(model, values).mean("n")

    best = ms.optimize(QUEUE, {"lambda": 1}, minimize=cost, over={"c": [2, 1], "mu": (0, 8)})
    assert best.values == pytest.approx({"lambda": 1, "c": 1, "mu": 3}, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subject_to": "size < 0.01"}, "no feasible point.*mu = 5.*0.25 against 0.01"),
        ({"over": {"mu": (0.1, 1)}}, "no feasible point.*not stable"),
        ({}, "edge of the stable region"),
        ({"maximize": "mu"}, "either"),
        ({"minimize": "sise"}, '"size"'),
        ({"minimize": "n"}, "is a variable"),
        ({"minimize": lambda model, values: None}, "expected a number"),
        ({"subject_to": "size"}, "expected a condition"),
        ({"subject_to": "size == 1"}, "exactly"),
        ({"over": {"mu": (5, 1)}}, "lower one first"),
        ({"over": {"mu": range(0)}}, "cannot vary"),
    ],
)
def test_no_optimum(options, message):
    with pytest.raises(ms.MarkovSpecError, match=message):
        ms.optimize(queue(), **{"minimize": "mu", "over": {"mu": (0, 5)}} | options)


@pytest.mark.parametrize(
    ("goal", "solved"),
    [
        ({"minimize": "servers + 2 * present"}, range(1, 7)),  # 3 servers cost 6.47
        ({"maximize": "-servers - 4 * waits"}, range(1, 4)),  # and here 3.95
        ({"minimize": "servers + 8.5 * wait.sf(0)", "wait": "max(n - servers, 0)"}, range(1, 11)),
        ({"minimize": "servers - present"}, range(1, 21)),  # the expression alone has no bound
    ],
)
def test_values_that_the_objective_rules_out_are_not_solved(goal, solved):
    rules = {
        "arrive": {"rate": 1.5, "do": "n += 1"},
        "serve": {"rate": "min(n, servers)", "do": "n -= 1"},
    }
    measures = {"present": "n", "waits": "n >= servers"}
    desk = ms.Model({"servers": 2}, {"n": "0.."}, measures, rules=rules)
    seen = []

    def note(_, values):
        seen.append(values["servers"])
        return True

    best = ms.optimize(desk, over={"servers": range(20, 0, -1)}, subject_to=note, **goal)
    assert sorted(seen) == list(solved)[1:]  # one server is too few, so it gets no condition
    each = [ms.optimize(desk, over={"servers": [c]}, **goal).objective for c in range(2, 21)]
    assert best.objective == (max(each) if "maximize" in goal else min(each))
