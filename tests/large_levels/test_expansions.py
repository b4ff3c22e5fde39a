"""Expansions at large levels, against series that are known from analysis."""

import math

import pytest
import sympy
from gmpy2 import mpq

from markovspec.language.expressions import evaluate, parse
from markovspec.large_levels import (
    Constants,
    LargeLevel,
    Periodic,
    Undefined,
    Unknown,
    expand,
    expansions,
)
from markovspec.symbolic.algebra.translate import to_sympy


def expanded(text, **options):
    return expand(parse(text), "n", **options)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("1 + 5 * (n > 10**18)", 6),
        ("2 * (n != 10**15)", 2),
        ("min(n, 10**400) / 10**400", 1),
        ("((n + 1)**2 - n * (n + 1.5)) / n", 0.5),
        ("sqrt(n**2 + 6 * n) - n", 3),
        ("n**3 * (sqrt(n**2 + 1) - n - 1 / (2 * n))", -1 / 8),
        (
            "n**5 * (exp(1/n) - 1 - 1/n - 1/(2*n**2) - 1/(6*n**3) - 1/(24*n**4))",
            1 / 120,
        ),
        ("n * (log(n + 2) - log(n))", 2),
        ("(1 + 2 / n)**n", math.e**2),
        ("log(n) / n**0.000001", 0),
        ("log(log(n)) - 10**6", math.inf),
        ("n**1000 * 0.999999**n", 0),
        ("2**(n + 1) / (2**n + 1)", 2),
        ("2**n * 3**n / 6**n", 1),
        ("(1 - 0.7**n - 1) / 0.7**n", -1),
        ("factorial(n + 2) / factorial(n) / n**2", 1),
        ("choose(2 * n, n) * sqrt(n) / 4**n", 1 / math.sqrt(math.pi)),
        ("choose(n, 3) / n**3", 1 / 6),
        ("n * poisson(n + 1, 3) / poisson(n, 3)", 3),
        ("binomial(2, n, 1 / n)", 1 / (2 * math.e)),
        ("binomial(n, 5, 0.5)", 0),
        ("floor(sqrt(n)) / sqrt(n)", 1),
        ("floor(3 - 1 / n) + ceil(1 / n)", 3),
        ("abs(10**20 - n) - n", -1e20),
        ("sqrt(2) * sqrt(8) * n - 4 * n + 1", 1),
        ("exp(-n) - n**(-log(n))", 0),
    ],
)
def test_limits(text, limit):
    assert float(expanded(text).limit()) == pytest.approx(limit, rel=1e-14, abs=0)


def test_rational_functions_are_exact():
    assert expanded("n / (n + 1) + 1 / (n + 1) - 1").is_zero
    assert expanded("(n**2 - 1) / (n - 1)").polynomial() == [1, 1]
    assert expanded("n**2 / (n - 1)").polynomial() is None
    leading = expanded("1 / (1 - n**-50) - 1").leading()
    assert (leading.coefficient, leading.scale.power) == (1, -50)


def test_stirlings_series():
    terms = expanded("factorial(n) / (sqrt(2 * pi() * n) * n**n * exp(-n))", terms=8).terms(4)
    assert [term.scale.power for term in terms] == [0, -1, -2, -3]
    assert [float(term.coefficient) for term in terms] == [1, 1 / 12, 1 / 288, -139 / 51840]


@pytest.mark.parametrize(
    ("text", "converges"),
    [
        ("1 / n", False),
        ("n**-1.000000001", True),
        ("1 / (n * log(n))", False),
        ("1 / (n * log(n)**1.01)", True),
        ("1 / (n * log(n) * log(log(n)))", False),
        ("1 / n - 1 / (n + 1)", True),
        ("exp(-n**0.01)", True),
        ("n < 10**30", True),
    ],
)
def test_summability(text, converges):
    assert expanded(text).is_summable() == converges


def test_residue_classes():
    with pytest.raises(Periodic):
        expanded("n % 3")
    assert [e.limit() for e in expansions(parse("n % 3 + (-1)**n"), "n")] == [1, 0, 3, -1, 2, 1]
    assert expanded("n // 4", residue=3, period=4).polynomial() == [mpq(-3, 4), mpq(1, 4)]


def test_the_final_form_has_no_tests():
    expr = parse("min(n, j) * (2 if n > 10**18 else 3) + abs(5 - n) + n // 2")
    final = LargeLevel("n", {"j": 7}, residue=1, period=2).final_form(expr)
    assert {node.op for node in final.walk()} <= {"name", "num", "add", "mul", "neg"}
    state = {"n": 10**19 + 1, "j": 7}
    assert evaluate(final, state) == evaluate(expr, state)


@pytest.mark.parametrize(
    ("text", "error", "reason"),
    [
        ("sqrt(n) - floor(sqrt(n))", Unknown, "does not follow"),
        ("exp(sqrt(log(n)))", Unknown, "lies between"),
        ("log(10**20 - n)", Undefined, "not positive"),
        ("1 / (n - n)", Undefined, "divides by zero"),
    ],
)
def test_what_is_not_derived_is_unknown(text, error, reason):
    with pytest.raises(error, match=reason):
        expanded(text)


class Formulas(Constants):
    """Formulas in parameters, with the signs that they have at a = 3 and q = 1/2."""

    def number(self, rational):
        return sympy.Rational(int(rational.numerator), int(rational.denominator))

    def value(self, expr, state):
        return to_sympy(expr)

    def sign(self, constant):
        point = {s: {"a": 3, "q": 0.5}[s.name] for s in constant.free_symbols}
        return int(sympy.sign(constant.xreplace(point)))

    def rational(self, constant):
        return mpq(constant.p, constant.q) if constant.is_Rational else None

    def apply(self, op, *constants):
        return getattr(sympy, {"pow": "Pow", "abs": "Abs"}.get(op, op))(*constants)

    def is_zero(self, constant):
        return sympy.expand(constant) == 0


def test_constants_may_be_formulas():
    leading = expanded("(n + 1)**a - n**a + q**n", constants=Formulas()).leading()
    assert (str(leading.coefficient), str(leading.scale.power)) == ("a", "a - 1")
    assert str(expanded("n * q**n", constants=Formulas()).scale.ratio()) == "q"
