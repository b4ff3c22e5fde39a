"""Expressions and rules as LaTeX."""

import shutil
import subprocess

import pytest
import scipy.stats

import markovspec as ms
from markovspec.gallery import names
from markovspec.language.expressions.parser import parse
from markovspec.language.latex.notation import escape, latex


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("lambda / (c * μ)", r"\frac{\lambda}{c \, \mu}"),
        ("mu1 + theta_in", r"\mu_{1} + \theta_{\mathit{in}}"),
        ("a - (b - c)", r"a - \left(b - c\right)"),
        ("a - (b + c) * d", r"a - \left(b + c\right) \, d"),
        ("a + (-b)**2", r"a + \left(-b\right)^{2}"),
        ("2 * 3 * (1/3)", r"2 \cdot 3 \cdot \frac{1}{3}"),
        ("(a**b)**c", r"\left(a^{b}\right)^{c}"),
        ("a * (n > 0)", r"a \, \mathbf{1}\left\{n > 0\right\}"),
        ("(a or b) and c", r"\left(a \text{ or } b\right) \text{ and } c"),
        ("1e-9", r"1 \cdot 10^{-9}"),
        ("D0[k, 1]", "{D_{0}}_{k, 1}"),
        ("1 if n else 2", r"\begin{cases} 1 & \text{if } n \\ 2 & \text{otherwise} \end{cases}"),
    ],
)
def test_expressions(text, expected):
    assert latex(parse(text)) == expected


def test_special_signs_stay_outside_text_mode():
    assert escape("5% a_b <b>$") == r"\text{5}\%\text{ a}\_\text{b }{<}\text{b}{>}\$"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_accepts_every_table(tmp_path):
    odd = ms.Model({"λ_": 1, "_x__y": 2, "очередь": 3, "größe": 1, "ο1": 1}, {"n": "0.."})
    odd.rule("=5% _ <b> $x$ \\input{no} ~^#&[*\n", rate="λ_**2 * _x__y**2 * очередь * größe * ο1")
    odd.rule("[" + "".join(map(chr, range(1, 0x400))), after=scipy.stats.expon(), restart="*")
    odd.rule("*", rate="abs(n // 2) % 3 + ceil(sqrt(choose(n, 2))) * pi() if not n else 1e-400")
    tables = [model._repr_latex_() for model in (odd, *map(ms.example, names()))]
    head = r"\documentclass{article}\usepackage{amsmath,amssymb}\begin{document}"
    (tmp_path / "a.tex").write_text("\n\n".join([head, *tables, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-1500:]
