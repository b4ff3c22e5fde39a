"""Exact answers: `stationary(exact=True)` and `closed_form`."""

from fractions import Fraction

import pytest
import sympy

import markovspec as ms
from conftest import EXPECTED, both, clock, close, declare, rule

lam, mu, nu, a = sympy.symbols("lambda mu nu a")


def same(found, true):
    assert sympy.simplify(found - true) == 0


def queue(arrive, serve, variables=None):
    values = {"lambda": 0.5, "mu": 1, "a": 2}
    return declare(variables or {"n": "0.."}, {"arrive": arrive, "serve": serve}, values)


ARRIVE, SERVE = rule("lambda", "n += 1"), rule("mu", "n -= 1", "n > 0")


def test_the_exact_fraction_of_the_tandem():
    true = sympy.Rational(next(c for c in EXPECTED["outside"] if "exact" in c)["exact"]["jobs"])
    assert ms.stationary(ms.example("tandem"), exact=True).measures == {"jobs": true}
    assert ms.closed_form(ms.example("tandem")).measures == {"jobs": true}


def test_exact_answers_need_a_finite_rational_model():
    with pytest.raises(ms.ModelError, match="finite"):
        ms.stationary(ms.example("mmc"), exact=True)
    model = queue(rule("sqrt(2)", "n += 1", "n < 2"), SERVE, {"n": "0..2"})
    with pytest.raises(ms.ModelError, match="not rational"):
        ms.stationary(model, exact=True)


def test_the_orbit_of_the_constant_retrial_queue():
    found = ms.closed_form(ms.example("constant_retrial"))
    defaults = {lam: sympy.Rational(1, 2), mu: 1, nu: sympy.Rational(4, 5)}
    assert found.measures["orbit"].subs(defaults) == sympy.Rational(23, 6)
    assert found.measures["blocking"] == lam / mu
    assert list(map(str, found.assumptions)) == ["Eq(c, 1)", "lambda*(lambda + nu) < mu*nu"]
    assert "orbit" in repr(found)
    assert r"\frac{\lambda}{\mu}" in found._repr_latex_()


def test_two_servers_with_constant_retrials():
    (case,) = (c for c in EXPECTED["stationary"] if c["values"] == {"c": 2, "lambda": 0.9})
    for name, value in ms.closed_form(ms.example(case["model"]), case["values"]).measures.items():
        close(float(value.subs({mu: 1, nu: 0.8})), case["measures"][name])


def test_the_single_server_queue():
    found, rho = ms.closed_form(queue(ARRIVE, SERVE)), lam / mu
    same(found.mean("n"), rho / (1 - rho))
    same(found.variance("n"), rho / (1 - rho) ** 2)
    same(found.probability("n >= 7"), rho**7)
    same(found.throughput("serve"), lam)
    same(found.distribution("n").pmf(3), (1 - rho) * rho**3)
    same(found.distribution("n").sf(3), rho**4)


def test_infinitely_many_servers():
    found = ms.closed_form(queue(ARRIVE, rule("n * mu", "n -= 1")))
    assert found.mean("n") == found.variance("n") == lam / mu
    same(found.distribution("n").pmf(3), sympy.exp(-lam / mu) * (lam / mu) ** 3 / 6)


def test_births_with_immigration():
    found = ms.closed_form(queue(rule("a + n * lambda", "n += 1"), rule("n * mu", "n -= 1")))
    same(found.mean("n"), a / (mu - lam))
    same(found.probability("n == 0"), (1 - lam / mu) ** (a / lam))


def test_impatience_gives_a_hypergeometric_sum():
    rules = {"in": rule("3", "n += 1"), "out": rule("min(n, 2) + max(n - 2, 0) * a", "n -= 1")}
    model, chain = both({"n": "0.."}, rules, {"a": 0.7}, top={"n": 60})
    close(float(ms.closed_form(model).mean("n").subs(a, 0.7)), chain.mean("n"))


def test_erlang_service_gives_the_formula_of_pollaczek_and_khinchine():
    found = ms.closed_form(queue(ARRIVE, clock("erlang(3, 3 * mu)", "n -= 1", "n > 0")))
    rho = lam / mu
    same(found.mean("n"), rho + rho**2 * (1 + sympy.Rational(1, 3)) / (2 * (1 - rho)))


def test_erlang_input_gives_a_square_root():
    found = ms.closed_form(queue(clock("erlang(2, 2 * lambda)", "n += 1"), SERVE))
    assert found.probability("n > 0").equals(lam / mu)
    root = (3 - sympy.sqrt(5)) / 2  # of x = (1 / (2 - x))**2
    same(found.mean("n").subs({lam: 1, mu: 2}), 1 / (2 * (1 - root)))


def test_a_finite_chain_with_batches():
    rules = {
        "arrive": rule("a * binomial(k, 3, p)", "n = min(n + k, 4)", each="k in 0..3"),
        "serve": rule("n", "n -= 1", "v == 0"),
        "flip": rule("1 + n", "v = 1 - v"),
    }
    values = {"a": Fraction(3, 2), "p": Fraction(1, 3)}
    model, chain = both({"n": "0..4", "v": "0..1"}, rules, values, number=Fraction)
    true = sympy.Rational(chain.mean("n * v"))
    assert ms.closed_form(model).mean("n * v").subs(values) == true
    assert ms.stationary(model, exact=True).mean("n * v") == true


def test_a_variable_that_a_guard_keeps_finite():
    found = ms.closed_form(queue(rule("lambda", "n += 1", "n < 1"), SERVE))
    same(found.mean("n"), lam / (lam + mu))


def test_a_formula_of_high_degree():
    (case,) = (c for c in EXPECTED["stationary_50_digits"] if c["model"] == "two_humps")
    empty = ms.closed_form(ms.example("two_humps")).mean("empty")
    value = empty.xreplace({lam: 1, mu: 3, sympy.Symbol("slow"): sympy.Rational(1, 4)})
    close(Fraction(value.p, value.q), case["measures"]["empty"], 1e-49)


@pytest.mark.parametrize(
    ("name", "values", "error", "message"),
    [
        ("mmc_retrial", {}, ms.ModelError, "rates that vary with the level"),
        ("batch_negative", {}, ms.ModelError, "more than one at a time"),
        ("tandem", {"c": 31}, ms.LimitError, "symbolic_states"),
        ("two_humps", {"A": 100, "B": 290}, ms.LimitError, "limits.symbolic_"),
        ("mmc", {"lambda": 10, "mu": 1}, ms.UnstableError, "not stable"),
    ],
)
def test_refusals_say_why(name, values, error, message, limit):
    limit("symbolic_terms", 1000)
    with pytest.raises(error, match=message):
        ms.closed_form(ms.example(name), values).mean("1")


def test_a_root_of_higher_degree_stays_implicit():
    model, values = ms.example("constant_retrial"), {"c": 5, "lambda": 2, "mu": 1, "nu": 1}
    found = ms.closed_form(model, values)
    formula = found.mean("orbit")
    for equation in (x for x in found.assumptions if isinstance(x, sympy.Eq)):
        roots = sympy.nroots(sympy.numer(sympy.together(equation.lhs - equation.rhs)), n=30)
        formula = formula.subs(
            *equation.free_symbols, *(x for x in roots if x.is_real and 0 < x < 1)
        )
    close(float(formula), ms.stationary(model, values).mean("orbit"))


def test_a_mean_without_a_formula():
    with pytest.raises(ms.ModelError, match="not a polynomial"):
        ms.closed_form(queue(ARRIVE, SERVE)).mean("sqrt(n)")


def test_a_phase_type_law_whose_phases_go_round():
    """Each of 12 phases ends the time at the rate 1/2, so that it is exponential after all."""
    rates = {0: -2, 1: 1, 5: 0.5}
    phases = [[rates.get((j - i) % 12, 0) for j in range(12)] for i in range(12)]
    rules = {"arrive": ARRIVE, "serve": clock("phase_type(entry, S)", "n -= 1", "n > 0")}
    model = declare({"n": "0.."}, rules, {"lambda": 0.1, "entry": [1] + [0] * 11, "S": phases})
    result = ms.closed_form(model)
    same(result.variance("n"), 2 * lam / (1 - 2 * lam) ** 2)
    same(result.probability("n == 1"), 2 * lam * (1 - 2 * lam))
