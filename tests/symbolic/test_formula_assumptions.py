"""A formula is right wherever its assumptions hold, however far from the defaults."""

import math

import pytest
import sympy

import markovspec as ms
from conftest import clock, close, declare, rule
from markovspec.formulas.common.evaluation import value_at
from markovspec.formulas.common.method import Answer
from markovspec.formulas.generating_functions.means import ByGeneratingFunctions
from markovspec.formulas.matrix_geometric.means import ByBlocks

QUEUE = {"n": "0.."}
ARRIVE = rule("lam", "n += 1")
lam, mu, a, x, z = sympy.symbols("lam mu a x z")


def single_server(serve=None, **parameters):
    rules = {"arrive": ARRIVE, "serve": serve or rule("mu", "n -= 1", "n > 0")}
    return declare(QUEUE, rules, {"lam": 0.5, "mu": 1} | parameters)


def with_law(law, **parameters):
    return single_server(clock(law, "n -= 1", "n > 0"), **parameters)


def births_and_disasters(**parameters):
    rules = {
        "birth": rule("lam * n + 1", "n += 1"),
        "death": rule("mu * n", "n -= 1"),
        "disaster": rule("x", "n = 0"),
    }
    return declare(QUEUE, rules, {"lam": 0.2, "mu": 0.1, "x": 1} | parameters)


def at(expr, **values):
    return expr.xreplace({sympy.Symbol(k): sympy.Rational(str(v)) for k, v in values.items()})


def is_assumed(result, **values):
    return all(at(condition, **values) for condition in result.assumptions)


def test_two_erlang_servers_as_copies_of_one_clock():
    """The same queue by hand: j counts the servers in their second stage."""
    by_hand = {
        "arrive": rule("1.8", "n += 1"),
        "advance": rule("2 * (min(n, 2) - j)", "j += 1"),
        "leave": rule("2 * j", "n -= 1; j -= 1"),
    }
    true = ms.stationary(declare({"n": "0..", "j": "0..2"}, by_hand))
    serve = clock("erlang(2, 2 * mu)", "n -= 1", "n > 0", copies="min(n, 2)")
    result = ms.closed_form(single_server(serve, lam=0.3))
    close(float(at(result.probability("n > 8"), lam=1.8, mu=1)), true.probability("n > 8"), 1e-9)
    close(float(at(result.mean("n"), lam=1.8, mu=1)), true.mean("n"), 1e-9)
    assert is_assumed(result, lam=1.8, mu=1)


@pytest.mark.parametrize(
    ("question", "function", "inside", "outside"),
    [
        ("abs(n - x)", lambda n, x: abs(n - x), 2.9, 30),
        ("n > x", lambda n, x: n > x, 2, 3),
        ("n == x", lambda n, x: n == x, 2.1, 2),
        ("min(x * n, 6)", lambda n, x: min(x * n, 6), 2.2, 1),
        ("n if x > 1 else 7", lambda n, x: n if x > 1 else 7, 50, 0.5),
        ("n * n > x * n + x", lambda n, x: n * n > x * n + x, 2.5, 2.6),
    ],
)
def test_a_question_whose_form_depends_on_a_symbol(question, function, inside, outside):
    result = ms.closed_form(single_server(x=2.5))
    formula = result.mean(question)
    true = sum(function(n, inside) * 0.1 * 0.9**n for n in range(600))
    assert is_assumed(result, lam=0.9, mu=1, x=inside)
    close(float(at(formula, lam=0.9, mu=1, x=inside)), true)
    assert not is_assumed(result, lam=0.9, mu=1, x=outside)


def test_a_finite_chain_keeps_all_cases():
    rules = {"arrive": rule("lam", "n += 1", "n < 1"), "serve": rule("1", "n -= 1", "n > 0")}
    result = ms.closed_form(declare({"n": "0..1"}, rules, {"lam": 1, "x": 0.5}))
    assert at(result.mean("abs(n - x)"), lam=3, x=5) == sympy.Rational(17, 4)
    assert result.assumptions == []


def test_a_test_on_symbols_inside_a_law():
    result = ms.closed_form(with_law("exponential(min(mu, a))", a=2))
    assert at(result.mean("n"), lam=1, mu=5, a=2) == at(result.mean("n"), lam=1, mu=2, a=7) == 1
    assert is_assumed(result, lam=1, mu=5, a=2)


def test_each_answer_assumes_just_the_moments_that_it_uses():
    result = ms.closed_form(with_law("pareto(a, 1)", lam=0.1, a=4.5))
    assert at(result.probability("n > 0"), lam=0.1, a=1.5) == sympy.Rational(3, 10)
    assert is_assumed(result, lam=0.1, a=1.5)
    assert not is_assumed(result, lam=0.1, a=0.5)
    result.mean("n")
    assert is_assumed(result, lam=0.1, a=2.5)
    assert not is_assumed(result, lam=0.1, a=1.95)
    result.variance("n")
    assert not is_assumed(result, lam=0.1, a=2.5)


def test_a_mean_that_is_infinite_for_the_given_shape():
    result = ms.closed_form(with_law("pareto(2, 1)", lam=0.1))
    assert result.mean("n") == result.variance("n") == sympy.oo
    assert result.probability("n == 0") == 1 - 2 * lam


def test_a_stationary_law_with_a_heavy_tail():
    """The mean solves m' = (lam - mu - x) m + 1; the second moment needs 2 (lam - mu) < x."""
    result = ms.closed_form(births_and_disasters())
    assert sympy.cancel(result.mean("n") - 1 / (mu + x - lam)) == 0
    assert is_assumed(result, lam=1, mu=0.1, x=1)
    assert not is_assumed(result, lam=2, mu=0.1, x=1)
    result.variance("n")
    assert is_assumed(result, lam=0.5, mu=0.1, x=1)
    assert not is_assumed(result, lam=0.7, mu=0.1, x=1)
    given = ms.closed_form(births_and_disasters(), {"lam": 2, "mu": 0.1, "x": 1})
    assert given.mean("n") == sympy.oo
    assert given.mean("1 - n") == -sympy.oo


@pytest.mark.parametrize(("default", "inside", "outside"), [(0.05, 0.09, 0.15), (0.2, 0.11, 0.09)])
def test_an_integral_assumes_where_its_singular_point_lies(default, inside, outside):
    model = births_and_disasters(lam=default)
    result = ms.closed_form(model, {"mu": 0.1, "x": 1})
    empty = value_at(at(result.probability("n == 0"), lam=inside), {}, refinement=1)
    close(float(empty), ms.stationary(model, {"lam": inside}).probability("n == 0"), 1e-9)
    assert is_assumed(result, lam=inside)
    assert not is_assumed(result, lam=outside)


def test_a_generating_function_assumes_its_radius():
    result = ms.closed_form(single_server())
    result.pgf("n", "1/2")
    assert result.assumptions == [lam < mu]
    assert sympy.cancel(result.pgf("n") - (mu - lam) / (mu - lam * z)) == 0
    assert is_assumed(result, lam=1, mu=2, z=-1.9)
    assert not is_assumed(result, lam=1, mu=2, z=2)
    assert not is_assumed(result, lam=1, mu=2, z=-3)


def test_a_generating_function_at_a_number_above_one():
    result = ms.closed_form(single_server(), {"lam": 1, "mu": 2})
    assert result.pgf("n", 1.5) == 2
    assert result.pgf("n", 2) == result.pgf("n", 3) == sympy.oo
    assert result.pgf("n", 3, where="n < 2") == sympy.Rational(5, 4)
    with pytest.raises(ms.ModelError, match="not known whether its series converges at z = -3"):
        result.pgf("n", -3)


def test_the_radius_of_a_queue_with_fixed_service_times():
    """It is the root above 1 of z = exp(lam (z - 1)): 3.51 for lam = 0.5, and 1.23 for 0.9."""
    result = ms.closed_form(with_law("deterministic(1)"))
    close(float(at(result.pgf("n", 2), lam=0.5)), 0.5 / (2 * math.exp(-0.5) - 1))
    assert is_assumed(result, lam=0.5)
    assert not is_assumed(result, lam=0.9)
    assert ms.closed_form(with_law("deterministic(1)"), {"lam": 0.5}).pgf("n", 3.6) == sympy.oo


def test_the_radius_for_an_arbitrary_law_is_not_known():
    result = ms.closed_form(with_law("deterministic(1)"), arbitrary=True)
    with pytest.raises(ms.ModelError, match="not known whether its series converges"):
        result.pgf("n", 2)
    result.pgf("n")
    assert result.assumptions[-1] == (sympy.Abs(z) <= 1)


@pytest.mark.parametrize(
    "error",
    [
        (lam / mu) ** 60,  # it shows only in heavy traffic
        sympy.Max(0, sympy.Abs(sympy.log(mu)) - sympy.Rational(1, 2)),  # only far from mu = 1
        sympy.Rational(1, 10**6),  # it is tiny beside 1, but not beside the probability
    ],
)
def test_the_check_finds_an_error_that_one_light_point_would_hide(error, monkeypatch):
    wrong = Answer((lam / mu) ** 31 * (1 + error))
    monkeypatch.setattr(ByBlocks, "mean", lambda *_: wrong)
    monkeypatch.setattr(ByGeneratingFunctions, "mean", lambda *_: wrong)
    with pytest.raises(ms.AccuracyError, match="failed its check"):
        ms.closed_form(single_server(lam=0.1)).probability("n > 30")


def test_an_integrand_that_is_barely_integrable():
    u = sympy.Symbol("u")
    integral = sympy.Integral((1 + u) * u ** sympy.Rational(-999, 1000), (u, 0, 1))
    close(float(value_at(integral, {})), 1000 + 1 / 1.001, 1e-9)
    assert math.isnan(value_at(sympy.Integral(u**-2, (u, 0, 1)), {}))


def test_retrials_with_disasters_that_are_rare():
    """The integrand of this mean has such a singular point, with the exponent -0.94."""
    rules = {
        "arrive": rule("0.3", "n += j; j = 1"),
        "retry": rule("n * 0.5", "n -= 1; j = 1", "j == 0"),
        "serve": clock("deterministic(1)", "j = 0", "j == 1"),
        "disaster": rule("0.1", "n = 0; j = 0", "j == 1"),
    }
    model = declare({"n": "0..", "j": "0..1"}, rules)
    assert ms.closed_form(model, arbitrary=True).mean("n").has(sympy.Integral)


def test_a_law_whose_transform_is_an_integral():
    """A customer leaves an empty system behind with the probability 1 - rho, and one with a single
    customer with (1 - rho) (1 - B) / B, where B is the chance of no arrival in a service."""
    result = ms.closed_form(with_law("weibull(2, 1)"), {"lam": 0.5, "mu": 1})
    rho = 0.5 * math.gamma(1.5)
    no_arrival = 1 - 0.25 * math.sqrt(math.pi) * math.exp(1 / 16) * math.erfc(0.25)
    true = (1 - rho) * (1 - no_arrival) / no_arrival
    close(float(value_at(result.probability("n == 1"), {})), true)


def test_without_symbols_the_numeric_solver_confirms_convergence():
    """The formula of Pollaczek and Khinchine, for a service time that is uniform on (0, 1)."""
    result = ms.closed_form(with_law("uniform(0, 1)"), {"lam": 0.5, "mu": 1})
    transform = math.expm1(0.5) / 0.5
    close(float(result.pgf("n", 2)), 0.75 * transform / (2 - transform))
    assert result.pgf("n", 20) == sympy.oo


def test_a_printed_formula_is_compared_only_where_the_derived_one_holds():
    result = ms.closed_form(single_server(x=2.5))
    assert result.check("n * n > x * n + x", "(lam / mu)**4")
    assert result.check("n * n > x * n + x", "(lam / mu)**3").identical is False


def test_births_and_deaths_in_a_random_environment():
    """The mean is finite just if its linear differential equations have a stable matrix."""
    rules = {
        "birth": rule("lam * n + 1", "n += 1", "s == 0"),
        "death": rule("n", "n -= 1", "s == 1"),
        "switch": rule("1", "s = 1 - s"),
    }
    result = ms.closed_form(declare({"n": "0..", "s": "0..1"}, rules, {"lam": 0.05}))
    assert sympy.cancel(result.mean("n") - 3 / (2 - 4 * lam)) == 0
    assert is_assumed(result, lam=0.49)
    assert not is_assumed(result, lam=0.51)
