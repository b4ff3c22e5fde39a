"""Sweeps of the M/M/1 queue, whose answers are known, and the text of their tables."""

import csv
import io
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import mpmath
import numpy as np
import pandas
import pytest

import markovspec as ms
from markovspec.studies import settings
from markovspec.studies.grid import parse_grid
from markovspec.studies.tables import to_csv, to_latex, to_text
from markovspec.support.progress import progress_bar

QUEUE, ONE = ms.example("mmc"), {"c": 1}
GRID = {"lambda": [0.25, "1/2", 1, -1]}


def test_a_grid_gives_a_tidy_table():
    table = ms.sweep(QUEUE, {"lambda": np.array([0.5, 1.5]), "mu": range(2, 4)}, ONE)
    assert list(table) == ["lambda", "mu", "size", "waits", "reason"]
    assert table[["lambda", "mu"]].values.tolist() == [[0.5, 2], [0.5, 3], [1.5, 2], [1.5, 3]]
    assert list(table["size"]) == pytest.approx([1 / 3, 1 / 5, 3, 1], rel=1e-10)
    assert set(table["reason"]) == {""}


def test_failed_points_keep_their_rows():
    table = ms.sweep(QUEUE, GRID, ONE, of={"lambda": "n**2"})
    assert list(table["lambda_"]) == pytest.approx([5 / 9, 3, np.nan, np.nan], nan_ok=True)
    assert [r.partition(":")[0] for r in table["reason"]] == ["", "", "UnstableError", "ModelError"]


def test_maximum_levels():
    """By gambler's ruin, P(max >= k) = 1 / (2**k - 1) at load 1/2."""
    row = ms.sweep(QUEUE, [{"lambda": 0.5, "c": 1}], max_level="n").iloc[0]
    assert row["mean"] == pytest.approx(sum(1 / (2**k - 1) for k in range(1, 60)), rel=1e-10)
    assert (row["quantile 0.9"], row["quantile 0.99"]) == (3, 6)


def test_a_function_may_fail():
    table = ms.sweep(QUEUE, {"c": "0..2"}, of=lambda model, values: 1 / values["c"])
    assert list(table["value"][1:]) == [1, 0.5]
    assert table["reason"][0].startswith("ZeroDivisionError")


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"lamda": [1]}, {}, 'mean "lambda"'),
        ({"lambda": []}, {}, "no points"),
        ({"lambda": 1}, {}, "list of values"),
        ({"c": [1]}, {}, "both swept"),
        ([{"mu": 1}, {"lambda": 1}], {}, "same parameters"),
        (GRID, {"of": "m"}, "unknown name"),
        (GRID, {"of": len, "digits": 20}, "inside"),
        (GRID, {"jobs": 0}, "jobs"),
        (GRID, {"client": "cluster"}, "Client"),
        (GRID, {"digits": -1}, "digits"),
        ({"mu": range(10**15)}, {}, "grid of this size"),
    ],
)
def test_bad_questions(grid, options, message):
    with pytest.raises(ms.MarkovSpecError, match=message):
        ms.sweep(QUEUE, grid, ONE, **options)


def test_an_interrupted_sweep_resumes_past_a_torn_line(tmp_path, capsys, monkeypatch):
    def square(model, values):
        if values["c"] == int(os.environ["STOP_AT"]):
            raise KeyboardInterrupt
        print(values["c"])
        return {"square": values["c"] ** 2, "third": Fraction(values["c"], 3)}

    path, grid = tmp_path / "rows.jsonl", {"c": range(1, 6)}
    monkeypatch.setenv("STOP_AT", "4")
    with pytest.raises(KeyboardInterrupt) as caught:
        ms.sweep(QUEUE, grid, of=square, checkpoint=path)
    assert list(caught.value.table["reason"]) == ["", "", "", "interrupted", "interrupted"]
    path.write_bytes(path.read_bytes()[:-5])
    monkeypatch.setenv("STOP_AT", "0")
    for _ in range(2):
        table = ms.sweep(QUEUE, grid, of=square, checkpoint=path)
        assert list(table["square"]) == [1, 4, 9, 16, 25]
        assert table["third"][0] == Fraction(1, 3)
    assert capsys.readouterr() == ("1\n2\n3\n3\n4\n5\n", "")


def test_a_checkpoint_keeps_all_digits_and_retries_failures(tmp_path, monkeypatch):
    def run():
        return ms.sweep(QUEUE, {"lambda": [0.25]}, ONE, digits=40, checkpoint=tmp_path / "rows")

    with monkeypatch.context() as patch:
        patch.setattr(ms.limits, "levels", 1)
        assert run()["reason"][0].startswith("LimitError")
    for table in (run(), run()):
        with mpmath.workdps(50):
            assert abs(3 * table["size"][0] - 1) < 1e-40
        assert "0.25,0." + "3" * 40 + "," in to_csv(table, 40)


def test_a_checkpoint_refuses_another_sweep(tmp_path):
    def scaled(factor):
        return lambda model, values: factor * values["mu"]

    path, grid = tmp_path / "rows", {"mu": [20]}
    ms.sweep(QUEUE, grid, of=scaled(1), checkpoint=path)
    saved = path.read_text()
    for model, values, of, part in [
        (ms.example("mmc_retrial"), None, scaled(1), "model"),
        (QUEUE, ONE, scaled(1), "values"),
        (QUEUE, None, scaled(2), "question"),
        (QUEUE, None, None, "question"),
    ]:
        with pytest.raises(ms.ModelError, match=f"differs in its {part}"):
            ms.sweep(model, grid, values, of=of, checkpoint=path)
    for text, message in [
        ("my notes", "not written by a sweep"),
        (saved.replace('"version": 1', '"version": 2'), "version 2"),
        (saved + "?\n", "line 3"),
    ]:
        path.write_text(text)
        with pytest.raises(ms.ModelError, match=message):
            ms.sweep(QUEUE, grid, of=scaled(1), checkpoint=path)
        assert path.read_text() == text


SCRIPT = """
import decimal, os
import mpmath, threadpoolctl
import markovspec as ms

print("started")
ms.limits.digits, scale = 77, 3
mpmath.mp.dps, decimal.getcontext().prec = 40, 5
table = ms.sweep(ms.example("mmc"), {"lambda": [0.5, 0.75, 2]}, {"c": 1}, jobs=2,
    of=lambda model, values: {
        "size": round(scale * ms.stationary(model, values).mean("n"), 8),
        "limit": ms.limits.digits,
        "threads": max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()),
        "parent": os.getppid(),
        "mpmath": str(mpmath.mpf(1) / 3),
        "decimal": str(decimal.Decimal(1) / 3)})
assert (table["mpmath"][0], table["decimal"][0]) == ("0." + "3" * 40, "0.33333")
assert table["parent"][0] == os.getpid()
print(*table.iloc[1, 1:4], table["reason"][2][:8])
"""


def test_jobs_from_a_script_without_a_guard(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("started\n9.0 77.0 1.0 Unstable\n", "")


def test_workers_that_cannot_work():
    lock = threading.Lock()
    with pytest.raises(ms.ModelError, match="cannot be sent"):
        ms.sweep(QUEUE, GRID, of=lambda model, values: lock.locked(), jobs=2)
    with pytest.raises(ms.LimitError, match="died"):
        ms.sweep(QUEUE, GRID, of=lambda model, values: os._exit(1), jobs=2)


def test_a_dask_cluster(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(ms.limits, "digits", 77)
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    quiet["scheduler_kwargs"]["dashboard"] = False
    with distributed.LocalCluster(**options, **quiet) as cluster, cluster.get_client() as client:
        table = ms.sweep(QUEUE, GRID, ONE, client=client)
        seen = ms.sweep(QUEUE, GRID, of=lambda *_: [os.getpid(), ms.limits.digits], client=client)
        with mpmath.workdps(40):
            third = ms.sweep(QUEUE, GRID, of=lambda *_: mpmath.mpf(1) / 3, client=client)["value"]
            assert third[0] == mpmath.mpf(1) / 3
        assert client.submit(lambda: (mpmath.mp.dps, ms.limits.digits)).result() == (15, 5000)
    assert list(table["size"]) == pytest.approx([1 / 3, 1, np.nan, np.nan], nan_ok=True)
    assert seen["value"][0][0] != os.getpid()
    assert seen["value"][0][1] == 77


def test_threads_of_a_worker_take_turns_with_different_precisions():
    wanted = {}
    for digits in (30, 60):
        with mpmath.workdps(digits):
            wanted[digits] = settings.Settings.of_caller()

    def precision_seen(digits):
        with wanted[digits].applied():
            time.sleep(0.001)  # lets the other threads run
            return mpmath.mp.dps

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(precision_seen, [30, 60] * 10)) == [30, 60] * 10
    assert mpmath.mp.dps == 15


def test_the_bar_is_for_terminals(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for terminal in (False, True):
        stream = io.StringIO()
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        with progress_bar(total=10, delay=2) as bar:
            assert (bar.disable, stream.getvalue()) == (not terminal, "")


def test_axes_are_exact():
    grid = parse_grid(["lambda=1,4,1/3", "theta = 0.1:2:20", "c=1..3,max(K, 2)"])
    assert grid["lambda"] == [1, 4, Fraction(1, 3)]
    assert grid["theta"] == [Fraction(k, 10) for k in range(1, 21)]
    assert grid["c"] == [1, 2, 3, "max(K, 2)"]


@pytest.mark.parametrize(
    "text", ["c", "=1", "c=", "c=1,,2", "c=1:2", "c=1:2:1", "c=1:2:2.5", "c=3..1", "c=0.5..1.5"]
)
def test_bad_axes(text):
    with pytest.raises(ms.ModelError):
        parse_grid([text])


AWKWARD = pandas.DataFrame(
    {"λ": [-1, 2], "=50% of a_b": [0.1 + 0.2, np.nan], "@p": [1e-30, np.inf], "reason": ["", "-$"]}
)


def test_csv_keeps_numbers_and_disarms_text():
    assert list(csv.reader(io.StringIO(to_csv(AWKWARD)))) == [
        ["λ", "'=50% of a_b", "'@p", "reason"],
        ["-1", "0.30000000000000004", "1e-30", ""],
        ["2", "", "inf", "'-$"],
    ]
    assert to_text(AWKWARD[:1]).splitlines() == ["λ   =50% of a_b  @p", "-1  0.3          1e-30"]


@pytest.mark.parametrize("name", ["x\r=1+1", "x\n=1+1", 'a","b', "x;=1+1", "x\t=1+1"])
def test_a_name_stays_in_its_cell(name):
    table = pandas.DataFrame({"c": [1], name: [2.5], "reason": [name]})
    text = to_csv(table)
    rows = list(csv.reader(io.StringIO(text, newline="")))
    assert rows == [["c", name, "reason"], ["1", "2.5", name]]
    assert text.startswith('c,"')
    assert len(to_text(table).splitlines()) == 2


def test_latex(tmp_path):
    text = to_latex(AWKWARD)
    assert r"$-1$ & $0.3$ & $1 \cdot 10^{-30}$" in text
    assert r"$\lambda$ & $\text{=50}\%" in text
    if shutil.which("pdflatex"):
        begin = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
        (tmp_path / "t.tex").write_text(begin + text + r"\end{document}", encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "t.tex"]
        assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
