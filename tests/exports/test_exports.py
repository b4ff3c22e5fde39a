"""Exported files, read back by scipy and solved by Storm."""

import os

import numpy as np
import pytest
from scipy import io, linalg, sparse, stats

import markovspec as ms
from markovspec.exports.export import export
from markovspec.support.files import output_file, write_text

# The M/M/1 retrial queue with lambda = 0.5, mu = 1 and theta = 1/3, up to one customer in orbit.
VALUES = {"c": 1, "lambda": 0.5, "theta": "1/3"}
STATES = [[0, 0], [0, 1], [1, 0], [1, 1]]
Q = np.array([[-0.5, 0.5, 0, 0], [1, -1.5, 0, 0.5], [0, 1 / 3, -5 / 6, 0.5], [0, 0, 1, -1]])


def written(path, **options):
    return export(ms.example("mmc_retrial"), path, VALUES, levels=1, **options)


def test_matrix_market(tmp_path):
    matrix, states = written(tmp_path / "q.mtx")
    np.testing.assert_allclose(io.mmread(matrix).toarray(), Q, rtol=3e-16)
    assert states.name == "q.states.csv"
    assert states.read_text().split() == ["n,j", "0,0", "0,1", "1,0", "1,1"]


def test_npz_under_any_name(tmp_path):
    (path,) = written(tmp_path / "q.data", format="npz")
    np.testing.assert_allclose(sparse.load_npz(path).toarray(), Q, rtol=3e-16)
    with np.load(path) as content:
        assert content["states"].tolist() == STATES
        assert content["names"].tolist() == ["n", "j"]


def test_matlab(tmp_path):
    content = io.loadmat(written(tmp_path / "q.MAT")[0])
    np.testing.assert_allclose(content["Q"].toarray(), Q, rtol=3e-16)
    assert content["states"].tolist() == STATES
    assert content["block_levels"].tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    a, b, c, d = (block.toarray() for block in content["blocks"].ravel())
    np.testing.assert_allclose(np.block([[a, b], [c, d]]), Q, rtol=3e-16)


@pytest.mark.parametrize(
    ("name", "file", "levels", "message"),
    [
        ("mmc", "q.xls", 5, "unknown format"),
        ("mmc", "q.mtx", None, "levels"),
        ("mmc", "missing/q.npz", 5, "cannot write"),
        ("mg1k", "q.prism", None, "serve"),
    ],
)
def test_refusals_leave_no_file(tmp_path, name, file, levels, message):
    with pytest.raises(ms.ModelError, match=message):
        export(ms.example(name), tmp_path / file, levels=levels)
    assert os.listdir(tmp_path) == []


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "out.txt"
    write_text(path, "old")
    with pytest.raises(KeyboardInterrupt), output_file(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert (os.listdir(tmp_path), path.read_text()) == (["out.txt"], "old")


def test_a_write_follows_a_link_and_keeps_the_mode(tmp_path):
    path, link = tmp_path / "out.txt", tmp_path / "link.txt"
    path.touch(0o600)
    link.symlink_to(path)
    write_text(link, "λ")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == ("λ".encode(), 0o600)
    for wrong in (tmp_path, "", None):
        with pytest.raises(ms.ModelError):
            write_text(wrong, "text")


def storm(model, path, values=None, levels=None):
    """The long-run rewards, in the order of the model's measures, and the number of states."""
    stormpy = pytest.importorskip("stormpy")
    export(model, path, values, levels=levels)
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    names = [line.split('"')[1] for line in path.read_text().splitlines() if line[:7] == "rewards"]
    asked = stormpy.parse_properties(";".join(f'R{{"{n}"}}=? [S]' for n in names), program)
    chain = stormpy.build_model(program, asked)
    found = [stormpy.model_checking(chain, one).get_value(chain.initial_states[0]) for one in asked]
    return dict(zip(model.measures, found, strict=True)), chain.nr_states


@pytest.mark.parametrize(
    ("name", "values", "levels"),
    [
        ("mmc_retrial", {}, 150),
        ("finite_retrial", {}, None),
        ("tandem", {}, None),
        ("mmpp_retrial", {"c": 5}, 100),
        ("map_ph_retrial", {}, 120),
        ("batch_negative", {"mu": 1}, 50),
        ("bulk_service", {}, 200),
        ("call_centre", {}, 50),
        ("mg1_retrial", {"lambda": 0.5}, 60),
        ("retry_storm", {"K": 20, "R": 10, "timeout": 0.1}, None),
    ],
)
def test_storm_agrees_on_examples(tmp_path, name, values, levels):
    model = ms.example(name)
    found, _ = storm(model, tmp_path / "model.prism", values, levels)
    assert found == pytest.approx(ms.stationary(model, values).measures, rel=1e-5)


def test_storm_on_awkward_names_and_arithmetic(tmp_path):
    model = ms.Model(
        {"λ": 2, "w": [1, "1/3", 0]},
        {"init": "0..9", "α": "-2..0", "alpha": "0..0"},
        {
            "= half %": "init / 2",
            "R": "α // 2 + α % 3 + abs(α) + (init - 4) % 3",
            "tenths": "0.1 * init <= 0.3",
            "large": "2**(4 * init) + 100000 * init * 100000",
            "functions": "sqrt(init) + log(1 + init) + choose(init, 2) + ceil(init / 4)",
        },
        title="two\nlines",
    )
    model.rule("module", rate="λ * (0.9 - init / 10)", do="init += 1")
    model.rule("go down", each="k in 1..init", rate="1 / init / k", do="init -= k")
    model.rule("init", rate="w[α + 2] / factorial(init % 3)", do="α += 1")
    model.rule("é", when="α and not init == 3 or α == 0", rate="1 if init else 2", do="α = -2")
    found, _ = storm(model, tmp_path / "model.sm")
    assert found == pytest.approx(ms.stationary(model).measures, rel=1e-5)
    assert (tmp_path / "model.sm").read_text().isascii()


def test_storm_on_clocks_that_are_dropped_and_restarted(tmp_path):
    model = ms.Model({}, {"n": "0..4", "up": "0..1"}, {"size": "n", "works": "up"}, start={"up": 1})
    service = "phase_type([0.3, 0.7], [[-3, 1], [0.5, -1]])"
    model.rule("arrive", when="n < 4", rate=0.7, do="n += 1")
    model.rule(
        "serve",
        each="k in 0..1",
        when="n > 0 and up",
        after=service,
        weight="(1 + 2 * k) / 4",
        do="n -= k",
    )
    model.rule("disturb", rate=0.4, restart=["serve"])
    model.rule("fail", when="up", rate=0.2, do="up = 0")
    model.rule("repair", when="not up", after="erlang(3, 2)", do="up = 1")
    found, _ = storm(model, tmp_path / "model.prism")
    assert found == pytest.approx(ms.stationary(model).measures, rel=1e-5)


def test_storm_on_a_cut_through_two_queues(tmp_path):
    """Cut at a + b = 3, a tandem keeps its product form on ten states."""
    model = ms.Model({}, {"a": "0..", "b": "0.."}, {"first": "a"})
    model.rule("arrive", rate=1, do="a += 1")
    model.rule("move", when="a > 0", rate=2, do="a -= 1; b += 1")
    model.rule("leave", when="b > 0", rate=3, do="b -= 1")
    weights = {(a, b): 2.0**-a * 3.0**-b for a in range(4) for b in range(4 - a)}
    mean = sum(a * weight for (a, _), weight in weights.items()) / sum(weights.values())
    found, states = storm(model, tmp_path / "model.prism", levels=3)
    assert (found["first"], states) == (pytest.approx(mean, rel=1e-5), 10)


def test_storm_on_batches_whose_law_follows_the_state(tmp_path):
    model = ms.Model({}, {"n": "0..6", "v": "0..1"}, {"size": "n"})
    rate = "geometric(k, 1 / (2 + v))"
    model.rule("arrive", each="k in 1..", when="k != 2", rate=rate, do="n = min(n + k, 6)")
    model.rule("flip", rate=1, do="v = 1 - v")
    model.rule("serve", each="k in 1..2", rate="n * k", do="n -= 1")
    rates = np.zeros((7, 2, 7, 2))
    for n, v in np.ndindex(7, 2):
        for k in (1, *range(3, 200)):
            rates[n, v, min(n + k, 6), v] += stats.geom.pmf(k, 1 / (2 + v))
        rates[n, v, n, 1 - v] += 1
        rates[n, v, n - 1, v] += 3 * n
    rates = rates.reshape(14, 14)
    weights = linalg.null_space((rates - np.diag(rates.sum(axis=1))).T).ravel()
    found, _ = storm(model, tmp_path / "model.prism")
    assert found["size"] == pytest.approx(np.average(np.arange(14) // 2, weights=weights), rel=1e-5)
