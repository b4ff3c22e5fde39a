"""`stability`: conditions, what they rest on, their proofs and their boundaries."""

import math
import subprocess
import sys

import mpmath
import pytest
import sympy

import markovspec as ms
from conftest import cases, clock, close, declare, formula, rule


def queue(up, down, **parameters):
    rules = {"arrive": rule(up, "n += 1"), "serve": rule(down, "n -= 1", "n > 0")}
    return declare({"n": "0.."}, rules, parameters)


def switched(up, down, **parameters):
    """A queue whose every step also turns a switch."""
    rules = {
        "arrive": rule(up, "n += 1; s = 1 - s"),
        "serve": rule(down, "n -= 1; s = 1 - s", "n > 0"),
    }
    return declare({"n": "0..", "s": "0..1"}, rules, parameters)


def with_rules(parameters=(), assume=(), **rules):
    """The M/M/c retrial queue with further rules."""
    rules = {
        "arrive": rule("lambda", "j += 1", "j < c"),
        "block": rule("lambda", "n += 1", "j == c"),
        "serve": rule("j * mu", "j -= 1"),
        "retry": rule("n * theta", "n -= 1; j += 1", "j < c"),
    } | rules
    values = {"lambda": 2, "mu": 1, "theta": 1, "c": 3} | dict(parameters)
    return ms.Model(values, {"n": "0..", "j": "0..c"}, rules=rules, assume=list(assume))


def texts(conditions):
    return list(map(str, conditions))


@cases("stability")
def test_the_reference_conditions(case):
    found = ms.stability(ms.example(case["model"]), case["values"])
    expected = formula(case["condition"])
    assert not any(isinstance(x, sympy.Eq) for x in found.assumptions)
    if expected is True:
        assert found.condition is sympy.true
        return
    ours, theirs = (side.rhs - side.lhs for side in (found.condition, expected))
    assert isinstance(found.condition, sympy.Lt)
    positive = {symbol: sympy.Dummy(positive=True) for symbol in theirs.free_symbols}
    assert sympy.factor(ours / theirs).xreplace(positive).is_positive


@pytest.mark.parametrize(
    ("name", "text", "latex"),
    [
        ("mmc_retrial", "lambda < c*mu", r"\lambda < c \mu"),
        ("mmck_retrial", "rho < 1", r"\rho < 1"),
        ("mg1_retrial", "lambda*r < nu", r"\lambda r < \nu"),
        (
            "batch_negative",
            "lambda/(1 - alpha1) < c*mu + delta/(1 - alpha2)",
            r"\frac{\lambda}{1 - \alpha_{1}} < c \mu + \frac{\delta}{1 - \alpha_{2}}",
        ),
    ],
)
def test_the_printed_form(name, text, latex):
    found = ms.stability(ms.example(name))
    assert str(found.condition) == text
    assert text in repr(found)
    assert latex in found.latex()
    assert latex in found._repr_latex_()


def test_counts_stay_symbols_or_are_listed():
    assert texts(ms.stability(ms.example("mmck_retrial")).assumptions) == ["K >= c"]
    assert ms.stability(ms.example("constant_retrial")).assumptions == []
    assert str(ms.stability(ms.example("mmc_retrial"), {"c": 700}).condition) == "lambda < 700*mu"
    unset = with_rules({"lambda": None, "c": None})
    assert str(ms.stability(unset).condition) == "lambda < c*mu"


def test_a_count_that_is_fixed_keeps_its_true_default():
    retry = rule("n * theta", "n -= 1; j += 1", "j < c - G")
    leap = rule("mu", "j -= 2", "j == 2 and c > 2")
    found = ms.stability(with_rules({"G": 0}, retry=retry, leap=leap))
    assert (str(found.condition), texts(found.assumptions)) == (
        "lambda < c*mu",
        ["Eq(G, 0)", "c >= 2"],
    )


def test_a_bound_is_strict_where_equality_changes_the_condition():
    leave = rule("n * theta * (1 - H)", "n -= 1", "j == c")
    found = ms.stability(with_rules({"H": 1}, ["H <= 1"], leave=leave))
    assert (found.condition, texts(found.assumptions)) == (sympy.true, ["H < 1"])
    assert "(H = 1). Stable if lambda < c*mu." in repr(found)
    assert not found.holds({"lambda": 4})
    search = rule("j * mu * p", "n -= 1", "n > 0")
    serve = rule("j * mu * (1 - p * (n > 0))", "j -= 1")
    found = ms.stability(with_rules({"p": 0.5}, search=search, serve=serve))
    assert texts(found.assumptions) == ["p <= 1"]


def test_a_parameter_of_zero_removes_its_rule():
    model = ms.example("batch_negative")
    assert str(ms.stability(model, {"delta": 0}).condition) == "lambda/(1 - alpha1) < c*mu"
    assert ms.stability(model, {"theta": 0, "delta": 0}).condition is sympy.false
    assert str(ms.stability(ms.example("mmpp_retrial"), {"a": 0}).condition) == "l0 < c*mu"


def test_a_chain_that_is_finite_only_at_its_defaults_says_so():
    found = ms.stability(queue("1 if n < 5 else max(a - b, 0)", "1", a=1, b=2))
    assert (found.condition, texts(found.assumptions)) == (sympy.true, ["b > a"])


def test_names_belong_to_the_user():
    rules = {
        "in": rule("E", "h = min(h + 1, N); level += h == N"),
        "out": rule("h * I", "h -= 1"),
        "back": rule("level * ε", "level -= 1; h += 1", "h < N"),
        "gone": rule("λ", "level -= 1", "level > 0"),
    }
    values = {"E": 1, "I": 1, "N": 2, "ε": 1, "λ": 1}
    found = ms.stability(declare({"level": "0..", "h": "0..N"}, rules, values))
    assert str(found.condition) == "E < I*N + λ"
    assert found.latex() == r"E < I N + \lambda"
    assert "V = g*(1 - η) + level" in " ".join(found.explain().split())


def test_the_explanation_holds_the_proof():
    text = " ".join(ms.stability(ms.example("mmc_retrial")).explain().split())
    for part in (
        "drift at high levels is lambda - c*mu",
        "Foster",
        "V = h*(1 - ε) + n",
        "0 <= j <= c - 1 j - c -ε*n*theta + smaller terms",
        "j = c 0 lambda - c*mu + O(ε)",
        "also necessary",
        "At equality",
    ):
        assert part in text
    assert "zero it is not positive recurrent" in ms.stability(ms.example("mmc")).explain()


def test_a_wrong_lyapunov_function_is_caught(monkeypatch):
    from markovspec.ergodicity.lyapunov import phase_chain as listed
    from markovspec.ergodicity.lyapunov import piecewise_linear as counted
    from markovspec.symbolic.algebra import rational_functions as algebra

    def wrong(equations, field):
        found = algebra.solve_linear(equations, field)
        return found and {key: value if key is None else value * 2 for key, value in found.items()}

    for module in (counted, listed):
        monkeypatch.setattr(module, "solve_linear", wrong)
    assert "failed its check" in ms.stability(ms.example("mmpp_retrial"), {"c": 2}).reason


@pytest.mark.parametrize(
    ("variables", "rules", "reason"),
    [
        (
            {"n": "0..", "m": "0.."},
            [rule("a", "n += n <= m; m += n > m"), rule("n", "n -= 1"), rule("m", "m -= 1")],
            "how n and m compare",
        ),
        (
            {"n": "0.."},
            [rule("a / (k * (k + 1))", "n += k", each="k in 1.."), rule("1", "n -= 1", "n > 0")],
            "infinite mean",
        ),
        (
            {"n": "0..", "s": "0..1"},
            [
                rule("a", "n += s; s = 1"),
                rule("n", "n += 2 * s - 1; s = 1 - s"),
                clock("deterministic(0.01)", "s = 0", "s == 1"),
            ],
            "whole law",
        ),
    ],
)
def test_undecided_with_a_reason(variables, rules, reason):
    found = ms.stability(declare(variables, dict(zip("abc", rules, strict=False)), {"a": 3}))
    assert found.condition is None
    assert reason in found.reason
    assert reason in " ".join(found.explain().split())
    with pytest.raises(ms.AccuracyError, match="undecided"):
        found.holds()


def test_a_disaster_that_needs_an_idle_server_is_not_overlooked():
    """The server is idle for a share 1 / n of the time, but then n customers are lost."""
    found = ms.stability(with_rules({"c": 1}, clear=rule("1", "n = 0 if j == 0 else n")))
    assert found.condition is None


def test_work_beyond_the_limits_is_given_up(limit):
    retry, pair = rule("theta", "n -= 1; j += 1", "j < c and n > 0"), rule("mu", "j -= 2", "j > 1")
    found = ms.stability(with_rules(retry=retry, pair=pair), {"c": 60})
    assert (found.condition, "symbolic_terms" in found.reason) == (None, True)
    assert found.holds()


def test_holds_is_exact():
    found = ms.stability(ms.example("mmc_retrial"))
    assert found.holds({"lambda": "5 - 1e-30"})
    assert not found.holds({"lambda": 5})
    assert not found.holds({"lambda": 0.3, "mu": 0.1, "c": 3})
    assert (
        ms.stability(ms.example("mmc"), {"lambda": 10, "mu": 1, "c": 10}).condition is sympy.false
    )


def test_critical_values(wide):
    found = ms.stability(ms.example("constant_retrial"))
    close(found.critical("lambda", digits=50), (mpmath.sqrt(96) - 4) / 10, 1e-49)
    close(found.critical("nu"), 0.5)
    close(ms.stability(ms.example("batch_negative")).critical("alpha1"), 0.7)
    close(ms.stability(ms.example("mmc_retrial")).critical("c", {"lambda": 7.5}), 7.5)
    close(ms.stability(ms.example("mmck_retrial")).critical("mu"), 1 / 25)
    rules = {
        "arrive": rule("a", "n += s; s = 1"),
        "serve": rule("1", "s = 0", "s == 1"),
        "retry": clock("deterministic(1)", "n -= 1; s = 1", "s == 0 and n > 0"),
    }
    found = ms.stability(declare({"n": "0..", "s": "0..1"}, rules, {"a": 0.1}))
    close(found.critical("a", digits=30), mpmath.lambertw(1).real, 1e-29)


def test_a_critical_value_without_a_formula():
    found = ms.stability(switched("a * 2**n", "3 * 2**n", a=1))
    assert found.condition is None
    close(found.critical("a"), 3)


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        ("mmc_retrial", "theta", "always stable"),
        ("mmc_retrial", "lamda", 'Did you mean "lambda"'),
        ("mmpp_retrial", "lambda", "array"),
        ("constant_retrial", "c", "counts states"),
    ],
)
def test_no_critical_value(model, name, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.stability(ms.example(model)).critical(name)


def test_the_error_quotes_the_condition():
    message = r"lambda < c\*mu, but with c = 5, lambda = 9, mu = 1 that reads 9 < 5"
    with pytest.raises(ms.UnstableError, match=message):
        ms.stationary(ms.example("impatient_retrial"), {"h": 0})


def waiting(last, **rules):
    rules["arrive"] = rule("1", "n += 1", f"n < {last}" if last else None)
    rules["serve"] = clock("pareto(shape, 0.1)", "n -= 1", "n > 0")
    return declare({"n": f"0..{last}"}, rules, {"shape": 0.5})


def test_a_finite_chain_that_waits_for_an_infinite_mean():
    assert str(ms.stability(waiting(3)).condition) == "shape > 1"
    with pytest.raises(ms.UnstableError, match="mean is infinite"):
        ms.stationary(waiting(3))
    assert not ms.stability(waiting("")).holds()


def test_a_clock_that_is_dropped_may_have_an_infinite_mean():
    for last in (1, ""):
        found = ms.stability(waiting(last, clear=rule("2", "n = 0")))
        assert found.condition is sympy.true
        assert found.holds()
    # A service lasts min(T, an exponential time), and an idle period 1 on average.
    busy = (1 - 0.5 * float(mpmath.expint(1.5, 0.2))) / 2
    result = ms.stationary(waiting(1, clear=rule("2", "n = 0")), tol=1e-8)
    assert math.isclose(result.mean("n"), busy / (1 + busy), rel_tol=1e-7)


def test_a_stable_model_is_solved_without_sympy():
    code = "import sys, markovspec as ms; ms.stationary(ms.example('mmc_retrial'))\n"
    subprocess.run([sys.executable, "-c", code + "assert 'sympy' not in sys.modules"], check=True)
