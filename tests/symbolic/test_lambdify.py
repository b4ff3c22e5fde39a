"""`generator(...).lambdify`: symbolic blocks as functions, and the solvers that they feed."""

import re

import mpmath
import numpy as np
import pytest
import sympy

import markovspec as ms
from conftest import clock, close, declare, rule
from markovspec import solvers

BATCHES = {
    "arrive": rule("lam * positive_poisson(k, a)", "n += k", each="k in 1.."),
    "serve": clock("hyperexponential([p, 1 - p], [mu, 3])", "n -= 1", "n > 0"),
    "thin": rule("binomial(k, n, p) / 3", "n -= k", each="k in 1..n"),
}


def mean_level(vectors):
    return sum(n * vector.sum() for n, vector in enumerate(vectors))


def test_the_blocks_of_a_retrial_queue():
    block = ms.generator(ms.example("mmc_retrial"), {"c": 1}).lambdify()
    values = {"lambda": 3, "mu": 4, "theta": 0.5}
    assert block(0, 0, values).tolist() == [[-3, 3], [4, -7]]
    assert block(6, 6, values).tolist() == [[-6, 3], [4, -7]]
    assert block(6, 5, values).tolist() == [[0, 3], [0, 0]]
    assert block(6, 7, values).tolist() == [[0, 0], [0, 3]]
    assert not block(6, 9).any()
    assert block(0, -1).shape == (2, 0)


def test_a_third_has_all_its_digits(wide):
    block = ms.generator(declare({"n": "0..3"}, {"up": rule("a / 3", "n += 1", "n < 3")}, {"a": 1}))
    close(block.lambdify(60)(0, 1)[0, 0], "1/3", 1e-60)
    close(block.lambdify(60)(0, 1, {"a": "1/7"})[0, 0], "1/21", 1e-60)
    close(block.lambdify(60)(0, 1, {"a": "sqrt(2)"})[0, 0], mpmath.sqrt(2) / 3, 1e-60)


def test_a_formula_that_cancels_keeps_its_digits():
    model = declare({"n": "0..1"}, {"up": rule("exp(a) - 1", "n = 1", "n == 0")}, {"a": 1})
    close(ms.generator(model).lambdify()(0, 1, {"a": 1e-30})[0, 0], 1e-30, 1e-15)


@pytest.mark.parametrize("values", [{}, {"lam": 0.3, "a": 2, "p": 0.6, "mu": 5}])
def test_batches_and_phases_match_the_compiled_matrix(values):
    model = declare({"n": "0.."}, BATCHES, {"lam": 0.2, "a": 1, "p": 0.25, "mu": 1})
    block = ms.generator(model).lambdify()
    found = np.block([[block(k, m, values) for m in range(12)] for k in range(12)])
    matrix = ms.generator(model, values).matrix(13).toarray()
    np.testing.assert_allclose(found, matrix[: len(found), : len(found)], rtol=1e-12)


def test_new_values_need_no_symbolic_work(monkeypatch):
    block = ms.generator(ms.example("mmck_retrial"), {"c": 2, "K": 3}).lambdify()
    block(3, 3)
    monkeypatch.setattr(sympy, "lambdify", None)
    assert block(7, 7, {"gamma": 2, "rho": 0.25})[1].tolist() == [2, -17, 1, 0]


def test_values_that_shape_the_chain():
    block = ms.generator(ms.example("mmck_retrial"), {"c": 2, "K": 3}).lambdify()
    assert block(1, 1, {"K": 5}).shape == (6, 6)
    assert block(1, 1, {"mu": 7})[3, 2] == 14
    assert block(1, 1).shape == (4, 4)
    with pytest.raises(ms.ModelError, match="K >= c"):
        block(1, 1, {"K": 1})
    with pytest.raises(ms.ModelError, match="negative"):
        block(1, 1, {"gamma": -1})
    with pytest.raises(ms.ModelError, match="integers"):
        block(1.5, 1)


@pytest.mark.parametrize("name", ["lambda", "exp", "mpf", "x0", "__import__", "None_", "λ"])
def test_no_name_reaches_the_generated_code(name, monkeypatch):
    seen, lambdify = [], sympy.lambdify
    monkeypatch.setattr(sympy, "lambdify", lambda *a, **k: seen.append(a[:2]) or lambdify(*a, **k))
    model = declare({"n": "0..1"}, {"up": rule(f"2 * sqrt({name})", "n = 1", "n == 0")}, {name: 1})
    assert ms.generator(model).lambdify()(0, 1, {name: 9})[0, 0] == 6
    assert all(
        re.fullmatch(r"x\d+", s.name) for a, b in seen for x in a + b for s in x.free_symbols
    )


def test_a_clock_that_is_not_of_phase_type_is_refused():
    with pytest.raises(ms.ModelError, match="phase-type"):
        ms.generator(ms.example("bmap_disasters")).lambdify()


@pytest.mark.parametrize("digits", [None, 30])
def test_it_feeds_ldqbd(digits, wide):
    values = {"c": 1, "lambda": 1, "mu": 3, "theta": 1}
    block = ms.generator(ms.example("mmc_retrial"), values).lambdify(digits)
    close(mean_level(solvers.ldqbd(block, digits)), "2/3", 1e-29 if digits else 1e-10)


RETRIAL = {
    "arrive": rule(
        "geometric(k, 0.6)", "j = min(j + k, 2); n += max(j + k - 2, 0)", each="k in 1.."
    ),
    "serve": rule("2 * j", "j -= 1"),
    "retry": rule("n", "n -= 1; j += 1", "j < 2"),
    "disaster": rule(0.1, "n = 0; j = 0"),
}


@pytest.mark.parametrize("digits", [None, 25])
def test_it_feeds_max_level(digits):
    model = declare({"n": "0..", "j": "0..2"}, RETRIAL)
    found = solvers.max_level(ms.generator(model).lambdify(digits), 12, digits)
    for one, other in zip(
        found, ms.max_level(model, of="n", digits=digits).cdf(range(13)), strict=True
    ):
        close(one, other, 1e-24 if digits else 1e-12)


def mm1(k, m):
    return {0: -3 if k else -1, 1: 1, -1: 2}.get(m - k, 0)


def test_max_level_is_the_gamblers_ruin():
    ruin = [0] + [(2 ** (k + 1) - 2) / (2 ** (k + 1) - 1) for k in range(1, 31)]
    np.testing.assert_allclose(solvers.max_level(mm1, 30), ruin, rtol=1e-14)
    assert solvers.max_level(mm1, 3, start=(3, 0)).tolist() == pytest.approx([0, 0, 0, 8 / 15])
    shifted = solvers.max_level(mm1, 5, idle=[0, (1, 0)])
    np.testing.assert_allclose(shifted, [0, *ruin[:5]], rtol=1e-14)


@pytest.mark.parametrize(
    ("block", "options", "message"),
    [
        ([1], {}, "function"),
        (mm1, {"idle": [1]}, "not a state"),
        (mm1, {"idle": []}, "at least one"),
        (lambda k, m: abs(mm1(k, m)), {}, "more than 1"),
        (lambda k, m: 0, {}, "no busy period"),
    ],
)
def test_max_level_refuses_bad_input(block, options, message):
    with pytest.raises(ms.ModelError, match=message):
        solvers.max_level(block, 4, **options)


def test_verify_notices_a_fault_of_the_fast_evaluator(monkeypatch):
    from markovspec.language.expressions import arrays

    model = declare(
        {"n": "0..5"}, {"up": rule("sqrt(n + 2)", "n += 1", "n < 5"), "down": rule("n", "n -= 1")}
    )
    assert "Lambdified blocks, over 6 levels" in repr(ms.verify(model, digits=17))
    monkeypatch.setattr(arrays._Run, "_sqrt", lambda self, expr, x: x**0.5000001)
    model = declare(
        {"n": "0..6"}, {"up": rule("sqrt(n + 3)", "n += 1", "n < 6"), "down": rule("n", "n -= 1")}
    )
    assert any("lambdified" in failure for failure in ms.verify(model, digits=17).failures)
