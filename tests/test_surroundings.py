"""Threads, print options, containers and pickles: what a program around markovspec may do."""

import ast
import ctypes
import os
import pickle
import subprocess
import sys
import types
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
import sympy
from gmpy2 import mpq

import markovspec as ms
import markovspec_backends
from conftest import birth_death, close, declare, rule
from markovspec.cli import main
from markovspec.studies import workers
from markovspec.support import limits as _limits
from markovspec.support.display import spell

IN_THREADS = """
import threading, markovspec as ms
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
model, gate = ms.example("mmc_retrial"), threading.Barrier(5)
def unstable():
    try:
        ms.stationary(model, {"lambda": 9})
    except ms.UnstableError:
        return "refused"
tasks = [
    lambda: ms.stability(model).condition,
    lambda: {round(ms.stationary(model, {"lambda": 4.0}).mean("n"), 6) for _ in range(40)},
    lambda: round(float(ms.stationary(model, digits=20).mean("n")), 6),
    lambda: ms.optimize(model, minimize="c", over={"c": range(1, 7)}).values,
    unstable,
]
print(*ThreadPoolExecutor(5).map(lambda task: (gate.wait(), task())[1], tasks), sep="; ")
"""
ON_DASK = """
import distributed, markovspec as ms
if __name__ == "__main__":
    model, grid = ms.example("mmc_retrial"), {"lambda": [9, 1, 2, 7, 3] * 6}
    for of in ("n", lambda m, v: ms.stationary(m, v).mean("n")):
        options = {"n_workers": 1, "threads_per_worker": 4, "dashboard_address": None}
        with distributed.Client(host="127.0.0.1", **options) as client:
            table = ms.sweep(model, grid, of=of, client=client)
        print(*[reason[:8] or "ok" for reason in table.reason])
"""


def output(script, tmp_path):
    (path := tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, path], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_threads_that_meet_while_libraries_load(tmp_path):
    expected = "lambda < c*mu; {8.131978}; 8.131978; {'c': 5}; refused\n"
    assert output(IN_THREADS, tmp_path) == expected


def test_dask_with_several_threads_in_a_worker(tmp_path):
    pytest.importorskip("distributed")
    assert output(ON_DASK, tmp_path).split() == ["Unstable", "ok", "ok", "Unstable", "ok"] * 12


def test_each_import_on_first_use_takes_the_lock():
    def unguarded(node, in_function):
        if isinstance(node, ast.With) and "lazy_import" in ast.unparse(node.items[0]):
            return
        if in_function and isinstance(node, ast.Import | ast.ImportFrom):
            name = getattr(node, "module", None) or node.names[0].name
            if name not in sys.stdlib_module_names or getattr(node, "level", 0):
                yield name
        for child in ast.iter_child_nodes(node):
            yield from unguarded(child, in_function or isinstance(node, ast.FunctionDef))

    for package in (ms, markovspec_backends):
        for path in Path(package.__file__).parent.rglob("*.py"):
            assert list(unguarded(ast.parse(path.read_text("utf-8")), False)) == [], path


def test_threads_can_share_a_result():
    solved = ms.stationary(birth_death("1", "2 + 1 / (n + 1)"))
    alone = ms.stationary(birth_death("1", "2 + 1 / (n + 1)"))
    questions = [f"n > {k}" for k in range(400, 0, -20)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(solved.probability, questions[::-1]))[::-1]
    assert found == pytest.approx(list(map(alone.probability, questions)), rel=1e-10)


def test_print_options_do_not_shorten_numbers():
    load = np.float64(1) - 1 / 3e6
    exact = Fraction(repr(float(load)))
    model = declare(
        {"n": "0.."}, birth_death("1", "1").rules | {"arrive": rule("rho", "n += 1")}, {"rho": 0.5}
    )
    with np.printoptions(legacy="1.13", precision=3):
        for value in (load, np.array(load), np.longdouble(repr(float(load)))):
            close(ms.stationary(model, {"rho": value}).mean("n"), exact / (1 - exact))
        printed = {"n": np.float64(1.0000000000001)}
        assert ms.verify(model, digits=20, expect=printed).wrong == {"n": 14}


def test_a_law_from_sympy_keeps_the_digits_of_its_floats():
    model = ms.Model({}, {"j": "0..1"})
    model.rule("end", after=sympy.Function("deterministic")(0.12345678901234566), do="j = 1 - j")
    assert model.rules["end"]["after"] == "deterministic(0.12345678901234566)"


@pytest.mark.parametrize("kind", [np.array, pd.Series, pd.Index])
def test_float32_reads_as_it_prints(kind):
    model, axis = ms.example("mmc_retrial"), kind([0.1, 0.3], dtype=np.float32)
    table = ms.sweep(model, {"lambda": axis}, of="j")
    assert table["lambda"].tolist() == [0.1, 0.3]
    assert table["j"].tolist() == pytest.approx([0.1, 0.3], rel=1e-10)  # Little's law
    assert ms.optimize(model, minimize="lambda", over={"lambda": axis}).values == {"lambda": 0.1}
    assert ms.transient(model, times=axis).times.tolist() == [0.1, 0.3]


def test_a_float32_matrix_with_digits(wide):
    generator = np.array([[-0.1, 0.1], [0.3, -0.3]], dtype=np.float32)
    close(ms.solvers.stationary_vector(generator, 30)[0], "3/4", 1e-30)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs Linux")
def test_all_cores_are_those_of_the_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert workers.available_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("4:cpu,memory:/job", {"memory/job/memory.limit_in_bytes": "700"}),
        ("4:memory:/not/mounted", {"memory/memory.limit_in_bytes": "700"}),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "700\n"}),
    ],
)
def test_the_memory_of_a_control_group(tmp_path, line, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(_limits._cgroup_limits(tmp_path)) == [700]


def test_the_memory_of_windows(monkeypatch):
    def fill_in(reference):
        record = ctypes.cast(reference, ctypes.POINTER(ctypes.c_uint64))
        assert record[0] == 64  # the length of MEMORYSTATUSEX, which the caller must set
        record[1] = 48 << 30
        return 1

    kernel32 = types.SimpleNamespace(GlobalMemoryStatusEx=fill_in)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(_limits, "_cgroup_limits", list)
    assert _limits.Limits().memory == 24 << 30


def test_long_exact_numbers_print():
    """The empty state of M/M/1/K has the probability (1 - rho) / (1 - rho**(K + 1))."""
    solved = ms.stationary(birth_death("1e-100", 1, 50), exact=True)
    empty = (1 - mpq(1, 10**100)) / (1 - mpq(1, 10**5100))
    usual_limit = sys.get_int_max_str_digits()
    assert spell(solved.probability("n == 0")) == str(empty)
    mean = spell(solved.mean("n"))
    assert len(mean) > 9000
    assert mean in repr(solved)
    assert mean in solved._repr_html_()
    assert mean in repr(solved.distribution("n"))
    assert sys.get_int_max_str_digits() == usual_limit


def test_a_name_cannot_steer_the_terminal():
    model = ms.Model({}, {"j": "0..0"}, {"a\r\x1b[2Jb": "j"})
    model.rule("stay", rate=1)
    assert r"a\r\x1b[2Jb  0" in repr(ms.stationary(model))


class Exhausting(Mapping):
    """An argument that runs out of memory as soon as it is looked at."""

    def _fail(self, *_):
        raise MemoryError

    __getitem__ = __iter__ = __len__ = _fail


CALLS = {
    "first_passage": {"to": "n == 1"},
    "optimize": {"minimize": "c", "over": {"c": [1]}},
    "verify": {},
    "simulate": {},
    "export": {"path": "unwritten.npz"},
    "sensitivity": {"of": "n", "wrt": "mu"},
    "sweep": {"grid": {"c": [1]}},
    "transient": {"times": [1]},
    "waiting_time": {"of": "n"},
} | {
    name: {}
    for name in ("certify", "closed_form", "generator", "max_level", "stability", "stationary")
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_that_runs_out_of_memory(name):
    with pytest.raises(ms.LimitError, match="not enough memory"):
        getattr(ms, name)(ms.example("mmc"), values=Exhausting(), **CALLS[name])


def test_a_method_that_runs_out_of_memory():
    with pytest.raises(ms.LimitError, match="not enough memory"):
        ms.stability(ms.example("mmc")).holds(Exhausting())


def test_a_plot_that_needs_tex(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["solve", "mmc_retrial", "--plot", str(tmp_path / "x.pgf")]) == 1
    assert "cannot write a .pgf file here" in capsys.readouterr().err
    assert os.listdir(tmp_path) == []


def retrial():
    return ms.example("mmc_retrial")


RESULTS = {
    "stationary": (lambda: ms.stationary(retrial()), lambda r: r.probability("n > 400")),
    "G matrix": (lambda: ms.stationary(ms.example("bmap_disasters")), lambda r: r.variance("n")),
    "digits": (lambda: ms.stationary(ms.example("mmc"), digits=30), lambda r: r.mean("n**3")),
    "before": (lambda: ms.stationary(retrial()).before("block"), lambda r: r.mean("n")),
    "distribution": (lambda: ms.stationary(retrial()).distribution("n"), lambda r: r.sf(50)),
    "maximum": (lambda: ms.max_level(retrial()), lambda r: r.sf(300)),
    "passage": (lambda: ms.first_passage(retrial(), to="n > 3"), lambda r: r.quantile(0.5)),
    "transient": (lambda: ms.transient(retrial(), times=[2]), lambda r: r.mean("j**2")[0]),
    "stability": (lambda: ms.stability(retrial()), lambda r: r.explain()),
    "generator": (lambda: ms.generator(retrial()), lambda r: r.block("k", "k - 1")),
    "formulas": (lambda: ms.closed_form(ms.example("constant_retrial")), lambda r: r.measures),
    "formula": (lambda: ms.closed_form(ms.example("mmc")).distribution("n"), lambda r: r.pmf(2)),
    "verify": (lambda: ms.verify(ms.example("mmc"), digits=20), lambda r: r.reference),
    "simulate": (
        lambda: ms.simulate(retrial(), {"lambda": 1}, events=10**5, of="j"),
        lambda r: r.maximum.sf(2),
    ),
}


@pytest.mark.parametrize("same_code", [True, False], ids=["this release", "a later one"])
@pytest.mark.parametrize("name", RESULTS)
def test_a_pickled_result_still_answers(name, same_code, monkeypatch):
    make, ask = RESULTS[name]
    result = make()
    unused = pickle.dumps(result)
    expected, used = ask(result), pickle.dumps(result)
    if not same_code:
        monkeypatch.setattr(ms, "__version__", "99.0")
    for data in (unused, used):
        found = ask(pickle.loads(data))
        if isinstance(expected, float | mpmath.mpf):
            close(found, expected)
        else:
            assert found == expected


@pytest.mark.parametrize(
    "name", ["stationary", "G matrix", "digits", "distribution", "maximum", "passage", "transient"]
)
def test_a_numeric_result_is_unpickled_without_a_new_solve(name, monkeypatch):
    make, ask = RESULTS[name]
    result = make()
    expected = ask(result)
    data = pickle.dumps(result)
    for call in ("stationary", "max_level", "first_passage", "transient"):
        monkeypatch.setattr(ms, call, None)
    close(ask(pickle.loads(data)), expected)


def test_a_pickle_keeps_the_work_and_the_model_as_it_was(monkeypatch):
    model, values = retrial(), {"lambda": 2}
    data = pickle.dumps(solved := ms.stationary(model, values))
    model.rule("flush", rate=1, do="j = 0")
    values["lambda"] = 1
    later = pickle.dumps(solved)
    with monkeypatch.context() as patch:
        patch.setattr(ms, "stationary", None)
        close(pickle.loads(data).mean("j"), 2)
    monkeypatch.setattr(ms, "__version__", "99.0")
    close(pickle.loads(later).mean("j"), 2)


@pytest.mark.parametrize("change", ["a class has another member", "the work is damaged"])
def test_a_pickle_repeats_the_call_if_its_work_cannot_be_trusted(change, monkeypatch):
    solved = ms.stationary(retrial(), {"lambda": 2})
    restore, (call, version, work) = solved.__reduce__()
    if change == "the work is damaged":
        work = work[:100]
    else:
        monkeypatch.setattr(type(solved), "_newcomer", None, raising=False)
    monkeypatch.setattr(ms, "stationary", lambda model, values: values)
    assert restore(call, version, work) == {"lambda": 2}
