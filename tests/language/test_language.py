"""Declaring models: names, spelling, numbers, laws, and input that must be refused."""

import math
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import gmpy2
import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import sympy

import markovspec as ms
from markovspec.language.declaration import declaration_of
from markovspec.language.expressions.exact import evaluate
from markovspec.language.expressions.parser import parse
from markovspec.language.instance import instantiate


def queue(**rule):
    model = ms.Model({"lambda": 4, "mu": 1, "c": 5}, {"n": "0..", "j": "0..c"})
    model.rule("go", **{"rate": None if "after" in rule else "mu", "do": "n += 1", **rule})
    return model


def bound(model, values=None):
    return instantiate(declaration_of(model), values)


def value(text, **state):
    return evaluate(parse(text), state)


def constants(**parameters):
    return bound(ms.Model(parameters, {"n": "0.."})).constants


@pytest.mark.parametrize(
    "name", ["lambda", "λ", "gamma", "beta", "E", "I", "N", "S", "O", "Q", "pi", "is", "min", "_0"]
)
def test_any_name_can_be_a_parameter_or_a_variable(name):
    model = ms.Model({name: 3}, {"n": "0.."})
    model.rule("a", rate=f"2 * {name}", do="n += 1")
    model.rule("b", after=f"gamma({name}, 2)", do="n = 0")
    instance = bound(model)
    assert (evaluate(instance.rules[0].rate), instance.clocks[0].law.mean()) == (6, 1.5)
    model = ms.Model({}, {name: "0..4"})
    model.rule("a", rate=model.symbols(name) ** 2, do=f"{name} -= 1")
    assert evaluate(bound(model).rules[0].rate, {name: 3}) == 9
    assert ms.loads(model.to_toml()) == model


@pytest.mark.parametrize(
    ("mistake", "meant"),
    [
        (lambda: queue(rate="lamda"), "lambda"),
        (lambda: queue(rate="λ"), "lambda"),
        (lambda: queue(rat="mu"), "rate"),
        (lambda: queue(rate="sqr(n)"), "sqrt"),
        (lambda: queue(do="nn += 1"), "n"),
        (lambda: queue(after="determinstic(1)"), "deterministic"),
        (lambda: bound(queue(), {"Mu": 1}), "mu"),
        (lambda: bound(queue(after="exponential(1)", restart="goo")), "go"),
        (lambda: ms.Model({}, {"n": "0.."}, measure={}), "measures"),
        (lambda: ms.Model({}, {"n": "0.."}, start={"N": 1}), "n"),
        (lambda: queue().symbols("lamda"), "lambda"),
    ],
)
def test_a_misspelling_gets_the_nearest_name(mistake, meant):
    with pytest.raises(ms.ModelError, match=f'Did you mean "{meant}"'):
        mistake()


def test_a_comparison_that_python_decided_is_refused():
    n, j, c = queue().symbols("n j c")
    for decided in (j == c, j != c, (n > 0) & (j == c), (n > 0) | (j != c)):
        with pytest.raises(ms.ModelError, match=r"sympy\.Eq"):
            queue(when=decided)
        with pytest.raises(ms.ModelError, match=r"sympy\.Eq"):
            ms.Model({"c": 1}, {"n": "0..", "j": "0..c"}, {"full": decided})
    assert queue(when=sympy.Eq(j, c), do={n: n + 1}).rules["go"]["when"] == "j == c"


def test_a_partial_piecewise_survives_a_file():
    n = sympy.Symbol("n")
    model = queue(rate=sympy.Piecewise((1 / n, n > 0)))
    assert ms.loads(model.to_toml()) == model
    rate = bound(model).rules[0].rate
    assert evaluate(rate, {"n": 4}) == 0.25
    assert math.isnan(evaluate(rate, {"n": 0}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("n^2 + 1", 10),
        ("-n^2", -9),
        ("2 × n − 1", 5),
        ("n · 4 ÷ 6", 2),
        ("n ≤ 3 && n ≠ 2", 1),
        ("n ≥ 4 || n < 1", 0),
        ("1 < n < 3", 0),
        ("-7 // n", -3),
        ("-7 % n", 2),
        ("010 + 1_000", 1010),
        ("1 / (n - 3) if n > 3 else 0", 0),
        ("n > 3 and 1 / (n - 3) > 0", 0),
        ("2**(n + 97)", 2**100),
        ("200**200 / factorial(200)", Fraction(200**200, math.factorial(200))),
        ("0.1 + 0.2 == 0.3", 1),
        ("n / 7", Fraction(3, 7)),
        ("floor(sqrt(n)**2)", 3),
        ("choose(n + 2, 2)", 10),
        ("geometric(n, 0.25)", Fraction(9, 64)),
        ("geometric(0, 0.25)", 0),
        ("binomial(n, 4, 0.5)", Fraction(1, 4)),
        ("1e50000 + n - 1e50000", 3),
    ],
)
def test_expressions_have_their_exact_value(text, expected):
    assert value(text, n=3) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("poisson(3, 2)", lambda: 8 / mpmath.exp(2) / 6),
        ("positive_poisson(1, 1e-30)", lambda: 1 / mpmath.expm1(mpmath.mpf("1e-30")) / 10**30),
        ("exp(1e-40) - 1", lambda: mpmath.expm1(mpmath.mpf("1e-40"))),
        ("(1 - 1e-90)**1e90", lambda: mpmath.exp(-1)),
        ("log(1 + 1e-70)", lambda: mpmath.mpf("1e-70")),
    ],
)
def test_irrational_values_have_fifty_digits(text, expected):
    with gmpy2.context(precision=180), mpmath.workdps(80):
        assert abs(mpmath.mpf(str(value(text))) / expected() - 1) < 1e-50


@pytest.mark.parametrize(
    ("rule", "remedy"),
    [
        ({"when": "j = c"}, '"=="'),
        ({"when": "j =< c"}, '"<="'),
        ({"when": "j < c & n > 0"}, '"and"'),
        ({"when": "j < c AND n > 0"}, '"and"'),
        ({"when": "j == 0 or 1"}, "j == 0 or j == 1"),
        ({"when": "j < c, n > 0"}, '"and"'),
        ({"when": "j in (1, 2)"}, "1 <= j <= c"),
        ({"rate": "2 mu"}, "2 * mu"),
        ({"rate": "2mu"}, "2 * mu"),
        ({"rate": "mu(n + 1)"}, "mu * (...)"),
        ({"rate": "2(n + 1)"}, "2 * (n + 1)"),
        ({"rate": "n²"}, "n**2"),
        ({"rate": "n!"}, "factorial(n)"),
        ({"rate": "0,5"}, "0.5"),
        ({"rate": "ln(2)"}, '"log"'),
        ({"rate": "n > 0 ? 1 : 0"}, "if condition else"),
        ({"rate": "mu[()]"}, "D[k, 0]"),
        ({"rate": "mu[n]"}, "takes 0 indices"),
        ({"do": "n++"}, "j += 1"),
        ({"do": "n =+ 1"}, "j += 1"),
        ({"do": "n == 1"}, "j += 1"),
        ({"do": "n += 1, j = 0"}, '";"'),
        ({"do": "n += 1; n += 1"}, "twice"),
        ({"each": "k = 1..2"}, "k in 1..m"),
        ({"each": "k in 1..inf"}, '"0.."'),
        ({"each": "c in 1..2"}, "Rename"),
        ({"each": "k in 1.., r in 1.."}, "only one"),
        ({"weight": 1}, "after"),
        ({"after": 2}, "deterministic(d)"),
        ({"after": "deterministic(m)"}, "unknown name"),
        ({"after": "gamma(2)"}, "gamma(shape, rate)"),
        ({"after": scipy.stats.norm()}, "negative"),
        ({"after": scipy.stats.expon(scale=[1, 2])}, "one valid law"),
    ],
)
def test_a_wrong_spelling_names_the_rule_and_the_remedy(rule, remedy):
    with pytest.raises(ms.ModelError, match='rule "go"') as error:
        queue(**rule)
    assert remedy in str(error.value)


def test_rule_names_that_differ_by_spaces_clash():
    with pytest.raises(ms.ModelError, match="another rule"):
        queue().rule("go ", rate=1)


@pytest.mark.parametrize(
    "tenth",
    [
        0.1,
        "0.1",
        "1/10",
        Fraction(1, 10),
        Decimal("0.1"),
        np.float32(0.1),
        np.float64(0.1),
        sympy.Float(0.1),
        sympy.Rational(1, 10),
    ],
)
def test_a_tenth_is_exact_in_every_type(tenth):
    assert constants(p=tenth)["p"].value == Fraction(1, 10)


@pytest.mark.parametrize(
    "make", [list, np.array, np.float32, pd.DataFrame, sympy.Matrix, scipy.sparse.csr_array]
)
def test_arrays_are_read_by_rows(make):
    read = constants(D=make([[0.1, 2], [3, 4]]), a="D[0, 0]", b="D[0][1]")
    assert (read["a"].value, read["b"].value) == (Fraction(1, 10), 2)


@pytest.mark.parametrize(
    ("parameters", "problem"),
    [
        ({"a": math.nan}, "not a finite number"),
        ({"a": math.inf}, "not a finite number"),
        ({"a": 1j}, "not a finite number"),
        ({"a": "1 / b", "b": 0}, "undefined"),
        ({"a": "b", "b": "a"}, "circle"),
        ({"a": None}, "no value"),
        ({"a": [[1, 2], [3]]}, "one length"),
        ({"a": [1, 2], "b": "a[-1]"}, "undefined"),
        ({"n": 1}, "same name"),
        ({"if": 1}, "cannot be a name"),
    ],
)
def test_bad_parameters(parameters, problem):
    with pytest.raises(ms.ModelError, match=problem):
        constants(**parameters)


@pytest.mark.parametrize(
    ("values", "problem"),
    [
        ({"c": 2}, r"j=3, is outside 0\.\.2"),
        ({"c": 4.5}, "must be an integer"),
        ({"c": -1}, "empty"),
        ({"c": 10}, '"c < 10" does not hold for c = 10'),
        ({"c": [1]}, "indices"),
    ],
)
def test_values_are_checked(values, problem):
    model = ms.Model({"c": 5}, {"j": "0..c"}, start={"j": 3}, assume="c < 10")
    with pytest.raises(ms.ModelError, match=problem):
        bound(model, values)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        ("erlang(3, 2)", 1.5),
        ("hyperexponential([0.25, 0.75], [1, 3])", 0.5),
        ("phase_type([0.5, 0], [[-2, 1], [1, -1]])", 1),
        ("lognormal(0.1, 0.5)", scipy.stats.lognorm(0.5, scale=math.exp(0.1)).mean()),
        ("weibull(1.5, 2)", scipy.stats.weibull_min(1.5, scale=2).mean()),
        ("pareto(3, 2)", 3),
        ({0: 0.75, 2: 0.25}, 0.5),
        ([1, 2, 6], 3),
    ],
)
def test_the_mean_of_a_law(law, mean):
    assert float(bound(queue(after=law)).clocks[0].law.mean()) == pytest.approx(mean)


@pytest.mark.parametrize(
    ("law", "problem"),
    [
        ("exponential(0)", "positive"),
        ("deterministic(-1)", "at least 0"),
        ("erlang(1.5, 1)", "integer"),
        ("uniform(2, 1)", "a <= b"),
        ("hyperexponential([0.5, 0.4], [1, 2])", "0.9 and not 1"),
        ("hyperexponential([1], [1, 2])", "do not agree"),
        ("phase_type([1, 0], [[-1, 2], [0, -1]])", "subgenerator"),
        ("phase_type([1, 0], [[-1, -1], [0, -1]])", "subgenerator"),
        ("phase_type([1, 0], [[-1, 1], [1, -1]])", "never ends"),
    ],
)
def test_bad_laws(law, problem):
    with pytest.raises(ms.ModelError, match=problem):
        bound(queue(after=law))


HOSTILE = {
    "import": "__import__('os')",
    "attribute": "().__class__",
    "comprehension": "[n for n in n]",
    "lambda": "(lambda: 1)()",
    "tower": "9**9**9**9",
    "factorials": "factorial(factorial(99))",
    "exponentials": "exp(exp(exp(9)))",
    "exponent": "1e999999999999",
    "brackets": "(" * 10_000 + "1" + ")" * 10_000,
    "signs": "-" * 10_000 + "n",
    "powers": "n" + "**n" * 10_000,
    "long": "1+" * 10**6 + "1",
    "comparisons": "0 < (" * 28 + "n" + ") < 1" * 28,
    "quotients": "1" + "/1e99999" * 300,
    "null": "1\0",
    "integer": 10**200_000,
}


@pytest.mark.parametrize("kind", HOSTILE)
def test_hostile_expressions_are_refused(kind):
    with pytest.raises((ms.ModelError, ms.LimitError)):
        bound(queue(rate=HOSTILE[kind]))


@pytest.mark.parametrize(
    "step", ["{0} * {0}", "{0} + 1 / {0}", "{0} / (1 / {0})", "sqrt({0}) + {0}"]
)
def test_parameters_cannot_double_without_end(step):
    chain = {f"a{i + 1}": step.format(f"a{i}") for i in range(200)}
    with pytest.raises(ms.LimitError):
        constants(a0="1.000001", **chain)


@pytest.mark.parametrize("array", [range(10**10), scipy.sparse.coo_array((10**6, 10**6))])
def test_a_vast_array_is_refused_before_it_is_built(array):
    with pytest.raises(ms.LimitError):
        constants(a=array)


def test_nested_mass_functions_evaluate_each_argument_once():
    assert value("geometric(1, " * 40 + "0.5" + ")" * 40) == 0.5


def test_reading_and_showing_a_model_needs_no_sympy():
    code = "import sys, markovspec as m; m.example('mmc')._repr_latex_(); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "markovspec" in run.stdout.split()
    assert "sympy" not in run.stdout.split()


def test_adding_a_rule_twice_says_how_to_replace_it():
    with pytest.raises(ms.ModelError, match=r"To replace that rule.*pass replace=True"):
        queue().rule("go", rate=1)


def test_a_replaced_rule_keeps_its_turn_in_the_slot():
    model = ms.Model(variables={"x": "0..1"}, time="discrete")
    for chance in (0.9, 0.25):  # as when a notebook cell is changed and run again
        model.rule("on", probability=chance, do="x = 1", replace=True)
        model.rule("off", probability=0.5, do="x = 0", replace=True)
    model.rule("on", probability=0.25, do="x = 1", replace=True)
    assert list(model.rules) == ["on", "off"]
    # After a slot, x is 1 with the probability p = (p + (1 - p) / 4) / 2.
    assert ms.stationary(model).mean("x") == pytest.approx(0.2, rel=1e-12)


def test_an_array_that_outgrows_the_rules_is_not_cut_in_silence():
    model = ms.Model({"rates": [1, 2]}, {"v": "0..1"})
    model.rule("switch", rate="rates[v]", do="v = 1 - v")
    with pytest.warns(UserWarning, match="runs to 2, but the model reads it only up to 1"):
        result = ms.stationary(model, {"rates": [1, 3, 5]})
    assert result.mean("v") == pytest.approx(1 / 4, rel=1e-12)
