"""`generator`: levels, blocks as formulas, and their LaTeX."""

import re
import shutil
import subprocess

import numpy as np
import pytest
import sympy

import brute
import markovspec as ms
from conftest import clock, declare, rule

k, lam, mu, theta, nu = sympy.symbols("k lambda mu theta nu")


def test_the_blocks_of_the_retrial_queue():
    found = ms.generator(ms.example("mmc_retrial"), {"c": 2})
    assert (str(found.level), found.kind) == ("n", "LDQBD")
    assert found.states(4) == [{"n": 4, "j": j} for j in range(3)]
    assert found.states(k)[1] == {"n": k, "j": 1}
    assert found.block(k, k - 1) == sympy.Matrix([[0, k * theta, 0], [0, 0, k * theta], [0, 0, 0]])
    assert found.block("k", "k + 1") == sympy.diag(0, 0, lam)
    assert found.block(k, k) == sympy.Matrix(
        [[-lam - k * theta, lam, 0], [mu, -lam - mu - k * theta, lam], [0, 2 * mu, -lam - 2 * mu]]
    )
    assert found.block(k, k + 2).is_zero_matrix
    assert found.block(0, 0) == found.block(k, k).subs(k, 0)


def test_the_boundary_is_apart():
    found = ms.generator(ms.example("constant_retrial"))
    assert (found.block(0, 0)[0, 0], found.block(k, k)[0, 0]) == (-lam, -lam - nu)
    assert "Q[0, 0]" in repr(found)
    assert "Q[0, 1]" not in repr(found)
    assert "hold for n >= 1" in repr(found)


def test_a_batch_that_is_cut_off_at_zero():
    found = ms.generator(ms.example("batch_negative"), {"c": 1})
    delta, a1, a2 = sympy.symbols("delta alpha1 alpha2")
    assert sympy.expand(found.block(k, k + 7)[1, 1] - lam * (1 - a1) * a1**6) == 0
    assert sympy.expand(found.block(k, k - 2)[1, 1] - delta * (1 - a2) * a2) == 0
    assert found.block(5, 0)[1, 1] == delta * a2**4
    assert "more than 3 levels" in repr(found)


def test_a_rate_that_is_a_power_of_the_level():
    rules = {"a": rule("lambda * nu**n", "n += 1"), "s": rule("mu", "n -= 1", "n > 0")}
    found = ms.generator(declare({"n": "0.."}, rules, {"lambda": 1, "mu": 1, "nu": 0.5}))
    assert found.block(k, k + 1) == sympy.Matrix([lam * nu**k])
    assert "lambda*nu**n" in repr(found)


def test_long_jumps_are_shown():
    rules = {"a": rule("lambda", "n += 1"), "s": rule("mu", "n -= 5", "n >= 5")}
    rules["d"] = rule("nu", "n = 0")
    found = ms.generator(declare({"n": "0.."}, rules, {"lambda": 1, "mu": 1, "nu": 1}))
    assert found.block(k, 0) == sympy.Matrix([nu])
    assert "Q[n, 0]" in repr(found)
    assert "Jumps of more than 3" in repr(found)
    del rules["d"]
    assert "Q[n, n - 5]" in repr(ms.generator(declare({"n": "0.."}, rules, {"lambda": 1, "mu": 1})))


def test_blocks_and_matrix_agree_with_brute_force():
    rules = {
        "arrive": rule("a * (1 + v) * binomial(i, 2, p)", "n = min(n + i, 6)", each="i in 0..2"),
        "serve": rule("min(n, 2) * b", "n -= 1", "v == 0"),
        "flip": rule("1 / (1 + n)", "v = 1 - v"),
    }
    values = {"a": 0.5, "b": 2, "p": 0.25}
    variables = {"n": "0..6", "v": "0..1"}
    model = ms.Model(values, variables, rules=rules, level="n")
    chain = brute.from_rules(variables, rules, values)
    found, true = ms.generator(model), np.zeros((14, 14))
    states = [(s["n"], s["v"]) for level in range(7) for s in found.states(level)]
    for i, j, rate, _ in chain.edges:
        true[states.index(chain.states[i]), states.index(chain.states[j])] += rate
    true -= np.diag(true.sum(axis=1))
    blocks = sympy.Matrix([[found.block(i, j) for j in range(7)] for i in range(7)])
    numbers = blocks.subs({sympy.Symbol(name): value for name, value in values.items()})
    np.testing.assert_allclose(np.array(numbers, dtype=float), true, atol=1e-14)
    np.testing.assert_allclose(found.matrix().toarray(), true, atol=1e-14)


def test_a_phase_type_clock_is_written_out():
    rules = {"a": rule("lambda", "n += 1"), "s": clock("erlang(2, nu)", "n -= 1", "n > 0")}
    found = ms.generator(declare({"n": "0.."}, rules, {"lambda": 1, "nu": 3}))
    assert found.states(1) == [{"n": 1, "phase": 0}, {"n": 1, "phase": 1}]
    assert found.block(k, k - 1) == sympy.Matrix([[0, 0], [nu, 0]])
    assert found.block(0, 1) == sympy.Matrix([[lam, 0]])


@pytest.mark.parametrize(
    ("name", "levels", "message"),
    [
        ("bmap_disasters", (1, 2), "phase-type"),
        ("tandem", (k, k), "numbered levels"),
        ("mmc", (k, 2 * k), "differ by a number"),
        ("mmc", (0.5, 1), "integer or a symbol"),
    ],
)
def test_blocks_that_have_no_formula(name, levels, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.generator(ms.example(name)).block(*levels)


def test_the_balance_equations():
    found = ms.generator(ms.example("mmc_retrial"), {"c": 1})
    text = re.sub(r"\\,|\\left|\\right|\s", "", found.latex())
    assert r"\pi(n+1,j-1)(n+1)\theta[j-1<c]" in text
    assert r"Q_{n,n-1}=(\begin{array}{cc}0&n\theta\\0&0\end{array})" in text
    assert r"Q_{n,n - 1}" in found._repr_latex_()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_fits_the_page(tmp_path):
    rules = {"50% & <b>": rule("λ", "größe += 1"), "$_": rule("pi", "größe = 0")}
    awkward = ms.Model({"λ": 1, "pi": 2}, {"größe": "0.."}, rules=rules, title="=100% of $a_b " * 9)
    names = ["batch_negative", "mmpp_retrial", "tandem", "bmap_disasters", "finite_retrial"]
    pages = [
        ms.generator(model).latex() + rf"\[{ms.stability(model).latex()}\]"
        for model in (awkward, *map(ms.example, names))
    ]
    body = "\n\n".join(pages)
    assert "U+" not in body
    assert "{n'}" in body
    head = r"\documentclass{article}\usepackage{amsmath,amssymb}\begin{document}"
    (tmp_path / "page.tex").write_text(f"{head}\n{body}\n\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stdout
    assert b"Overfull" not in done.stdout


def test_a_member_of_a_family_whose_rate_is_zero_at_the_defaults():
    """The pairs come at the rate mu - 2, so the blocks at mu = 2 must not be shown for all mu."""
    rules = {"a": rule("mu - k", "n += k", each="k in 1..2"), "s": rule("nu", "n -= 1", "n > 0")}
    model = declare({"n": "0.."}, rules, {"mu": 2, "nu": 5})
    assert "The blocks are written for mu = 2." in repr(ms.generator(model))
    assert ms.generator(model).block(k, k + 1) == sympy.Matrix([1])
    assert ms.generator(model, {"mu": 3}).block(k, k + 2) == sympy.Matrix([1])
