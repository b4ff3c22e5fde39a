"""What the pictures show, read back from matplotlib's artists."""

import io
import re
import sys

import numpy as np
import pytest

import markovspec as ms
from conftest import clock, declare, rule
from markovspec import plots
from markovspec.support import drawing as drawing

image = pytest.importorskip("matplotlib.image")
RETRIAL, QUEUE = ms.example("mmc_retrial"), ms.example("mmc")


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_distribution(ax):
    assert ms.stationary(QUEUE, {"c": 1, "lambda": 0.5}).distribution("n").plot(ax) is ax
    assert [bar.get_height() for bar in ax.patches[:3]] == pytest.approx([1 / 2, 1 / 4, 1 / 8])


def test_long_and_tiny_masses(ax):
    drawing.draw_masses(2 * np.arange(200), np.full(200, 0.005), "even", ax, False)
    heights, edges, _ = ax.patches[0].get_data()
    assert (heights[:3].tolist(), edges[:3].tolist()) == ([0.005, 0, 0.005], [-0.5, 0.5, 1.5])
    drawing.draw_masses([0, 1, 2], [1, 0, 1e-200], "k", ax, True)
    assert (ax.get_yscale(), ax.lines[0].get_xydata().tolist()) == ("log", [[0, 1], [2, 1e-200]])


def test_labels_stay_text(ax, tmp_path):
    names = ["_hidden", r"$\broken{$", "5% of a_b"]
    for name in names:
        drawing.draw_curves({name: ([1, 0], [2, 3])}, "$^$", "$_$", ax)
    drawing.save(ax, tmp_path / "a.png")  # as formulas, these labels would raise an error
    assert legend(ax) == names
    assert image.imread(tmp_path / "a.png").std() > 0
    with pytest.raises(ms.ModelError, match="picture format"):
        drawing.save(ax, tmp_path / "a.doc")


def test_labels_are_escaped_for_the_pgf_back_end(ax, monkeypatch):
    from matplotlib.backends.backend_pgf import RendererPgf

    sent_to_tex = set()

    def measure(renderer, text, *_, **__):
        sent_to_tex.add(text)
        return 10.0, 10.0, 0.0

    monkeypatch.setattr(RendererPgf, "get_text_width_height_descent", measure)
    curves = {r"\input{x}": ([0], [1]), "50% of a_b": ([0], [2])}
    drawing.draw_curves(curves, "n^2 < $", "#", ax)
    ax.figure.savefig(picture := io.BytesIO(), format="pgf")
    escaped = {r"\textbackslash{}input\{x\}", r"50\% of a\_b", r"\#"}
    assert escaped | {r"n\textasciicircum{}2 \textless{} \$"} <= sent_to_tex
    assert rb"\input{x}" not in picture.getvalue()
    assert legend(ax) == list(curves)


def test_labels_are_not_for_usetex_until_the_user_sets_them(ax):
    import matplotlib

    with matplotlib.rc_context({"text.usetex": True}):
        drawing.draw_curves({"a_b": ([0], [1]), "c": ([0], [2])}, "50%", "", ax)
    assert not any(text.get_usetex() for text in [ax.xaxis.label, *ax.get_legend().get_texts()])
    assert not ax.xaxis.label.get_parse_math()
    assert ax.set_xlabel(r"$\lambda$").get_parse_math()


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ms.MarkovSpecError, match="pip install matplotlib"):
        drawing.draw_curves({}, "", "", None)


def test_a_heat_map(ax):
    """With one server, P(0, 0) = (1 - rho)**(1 + lambda / theta), and P(0, 1) is rho times that."""
    plots.heat_map(ms.stationary(RETRIAL, {"c": 1, "lambda": 0.5}), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("n", "j")
    assert ax.collections[0].get_array()[:, 0].tolist() == pytest.approx([1 / 4, 1 / 8])


def test_sweep_curves(ax):
    table = ms.sweep(QUEUE, {"lambda": [1.5, 0.5], "mu": [1, 2]}, {"c": 1})
    plots.curves(table, "lambda", "size", by="mu", ax=ax)
    assert legend(ax) == ["mu = 1", "mu = 2"]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [[1, np.nan], [1 / 3, 3]])
    with pytest.raises(ms.ModelError, match="by="):
        plots.curves(table, "lambda", "size", ax=ax)
    with pytest.raises(ms.ModelError, match='"size"'):
        plots.curves(table, "lambda", "sise", by="mu", ax=ax)


def test_a_diagram(ax):
    plots.diagram(RETRIAL, {"c": 1}, levels=1, ax=ax)
    texts = [text.get_text() for text in ax.texts]
    assert texts[:5] == ["$0, 0$", "$0, 1$", "$1, 0$", "$1, 1$", r"$\cdots$"]
    assert sorted(texts[5:]) == [r"$\lambda$"] * 3 + [r"$\mu$"] * 2 + [r"$\theta$"]


def test_a_diagram_has_a_general_level_and_named_states(ax):
    rules = {
        "arrive": rule("a", "n += server; server = busy"),
        "retry": rule("n * t", "n -= 1; server = busy", "server == idle"),
        "serve": clock("deterministic(1)", "server = idle", "server == busy"),
    }
    model = declare({"n": "0..", "server": ["idle", "busy"]}, rules, {"a": 0.5, "t": 2})
    plots.diagram(model, {"a": 0.25}, ax=ax)
    texts = {text.get_text().replace("\\mathit", "") for text in ax.texts}
    assert {"$n + 1, {busy}$", "$n t$", "$0.25$", "${serve}$"} <= texts
    assert ax.get_xticklabels()[-1].get_text() == "$n + 1$"


def test_the_diagram_in_tikz():
    text = ms.generator(RETRIAL, {"c": 1}).tikz()
    states = dict(re.findall(r"\((s\d+)\) at .* \{\$(.*)\$\};", text))
    arrows = re.findall(r"draw\[->\] \((\w+)\) .* \{\$(.*)\$\} \((\w+)\);", text)
    found = {(states[i], states[j]): rate for i, rate, j in arrows if states[i].startswith("n,")}
    assert found == {
        ("n, 0", "n, 1"): r"\lambda",
        ("n, 0", "n - 1, 1"): r"n \theta",
        ("n, 1", "n, 0"): r"\mu",
        ("n, 1", "n + 1, 1"): r"\lambda",
    }


def test_blocks(ax):
    plots.blocks(RETRIAL, {"c": 1}, levels=1, ax=ax)
    down, _, up = (
        [path.vertices[:4].mean(axis=0).round().tolist() for path in part.get_paths()]
        for part in ax.collections[:3]
    )
    assert (down, up) == ([[1, 2]], [[3, 1]])  # column and row


def test_the_stable_region(ax):
    plots.stable_region(RETRIAL, {"lambda": [-1, 0.5, 2, 2.5], "c": [3, 1, 2]}, ax=ax)
    assert legend(ax) == ["stable", "unstable", "invalid"]
    stable = ax.collections[0].get_array() == 0
    assert stable.tolist() == [[0 < rate < c for rate in (-1, 0.5, 2, 2.5)] for c in (1, 2, 3)]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plots.heat_map(QUEUE), "stationary"),
        (lambda: plots.heat_map(ms.stationary(QUEUE)), "two variables"),
        (lambda: plots.diagram(RETRIAL, levels=100), "606 states"),
        (lambda: plots.blocks(RETRIAL, ax="left"), "matplotlib axes"),
        (lambda: plots.stable_region(RETRIAL, {"c": [1, 2]}), "two parameters"),
        (lambda: plots.stable_region(RETRIAL, {"c": [1, 2], "lamda": [1, 2]}), '"lambda"'),
    ],
)
def test_bad_requests(draw, message):
    with pytest.raises(ms.MarkovSpecError, match=message):
        draw()
