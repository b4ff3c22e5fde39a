"""The cache of compiled kernels saves time, and can do nothing else."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import markovspec as ms
import markovspec_backends
from markovspec_backends import Float64, add_multiple, jit, kernel
from markovspec_backends.machine_code import compiler, linker

# A birth-death chain that is long enough for its elimination to be compiled.
SOLVE = """
import sys, scipy.sparse as sp
from markovspec import solvers
{setup}
n = 100_000
q = sp.diags([[2.0] * (n - 1), [1.0] * (n - 1)], [-1, 1]).tocsr()
print(solvers.stationary_vector(q - sp.diags(q.sum(axis=1).A1))[0], "numba" in sys.modules)
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
"""
needs_linker = pytest.mark.skipif(not linker.is_usable(), reason="llvmlite is of a new version")


def compiles(cache, setup="", **variables):
    """Solve in a new process, check the answer, and say whether that took numba."""
    settings = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", SOLVE.format(setup=setup)]
    done = subprocess.run(command, env=settings | variables, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    value, used = done.stdout.split()
    assert float(value) == pytest.approx(0.5, rel=1e-12)
    return used == "True"


def package_files():
    folders = [Path(package.__file__).parent for package in (ms, markovspec_backends)]
    return {p for f in folders for p in f.rglob("*") if p.is_file() and ".pyc" not in p.name}


def damage(paths):
    assert paths
    for number, path in enumerate(sorted(paths)):
        data = path.read_bytes()
        path.write_bytes([data[:200] + b"x" + data[201:], b"", data[:-9]][number % 3])


@needs_linker
def test_a_damaged_cache_is_rebuilt_and_a_sound_one_needs_no_numba(tmp_path):
    before = package_files()
    assert compiles(tmp_path)
    assert not compiles(tmp_path)
    damage(list(tmp_path.rglob("*.o")))
    assert compiles(tmp_path)
    assert not compiles(tmp_path)
    assert package_files() == before


@pytest.mark.skipif(sys.platform == "win32", reason="it has no resource limits")
def test_a_full_disk_only_costs_time(tmp_path):
    assert compiles(tmp_path, FULL_DISK)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []


def test_a_cache_that_cannot_be_made_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    assert compiles(tmp_path / "file")


def test_numba_can_be_turned_off(tmp_path):
    assert not compiles(tmp_path, NUMBA_DISABLE_JIT="1")
    assert list(tmp_path.iterdir()) == []


@kernel
def _add_half(source: np.ndarray, total: np.ndarray) -> int:
    add_multiple(total, 0, source, 0, len(source), 0.5)
    return len(source)


@pytest.fixture
def run_afresh(tmp_path, monkeypatch):
    """Run a kernel as a new process would. Returns where its code came from."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    made = []

    def recording(make):
        def record(*arguments):
            made.append(make(*arguments))
            return made[-1]

        return record

    monkeypatch.setattr(compiler, "dispatcher", recording(compiler.dispatcher))
    monkeypatch.setattr(compiler, "c_function", recording(compiler.c_function))

    def run():
        made.clear()
        for name in ("_ready", "_not_linkable", "_not_in_numba_cache", "_compiler_errors"):
            monkeypatch.setattr(jit, name, type(getattr(jit, name))())
        monkeypatch.setattr(linker, "_failures", [])
        total = np.ones(3)
        assert Float64().run(_add_half, 1e9, [np.arange(3.0)], [total]) == 3
        assert total.tolist() == [1, 1.5, 2]
        if not jit._ready:
            return "interpreter"
        if not made:
            return "linker"
        hits = hasattr(made[-1], "stats") and made[-1].stats.cache_hits
        return "numba's cache" if hits else "compiler"

    return run


def fail(*_, **__):
    raise AttributeError("the interface has changed")


def test_an_unknown_llvmlite_gets_numbas_own_cache(run_afresh, tmp_path, monkeypatch):
    before = package_files()
    monkeypatch.setattr(linker, "NEWEST_LLVMLITE", (0, 0))
    monkeypatch.setattr(linker, "_toolchain", pytest.fail)
    assert [run_afresh(), run_afresh()] == ["compiler", "numba's cache"]
    damage(list(tmp_path.rglob("*.nbc")))
    assert [run_afresh(), run_afresh()] == ["compiler", "numba's cache"]
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    assert run_afresh() == "compiler"
    assert package_files() == before


@needs_linker
@pytest.mark.parametrize("is_stored", [True, False])
def test_a_linker_that_fails_gives_way_to_numbas_own_cache(run_afresh, is_stored, monkeypatch):
    if is_stored:
        assert [run_afresh(), run_afresh()] == ["compiler", "linker"]
    monkeypatch.setattr("llvmlite.binding.JITLibraryBuilder", fail)
    assert [run_afresh(), run_afresh()] == ["compiler", "numba's cache"]


def test_a_numba_that_fails_gives_way_to_the_interpreter(run_afresh, monkeypatch):
    monkeypatch.setattr(compiler, "_register", fail)
    with pytest.warns(RuntimeWarning, match="numba cannot compile.*interface has changed"):
        assert run_afresh() == "interpreter"
    assert not Float64().is_compiled(1e12)
