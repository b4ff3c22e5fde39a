"""The cache of compiled kernels saves time, and can do nothing else."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import markovspec as ms
import markovspec_backends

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


def compiles(cache, setup=""):
    """Solve in a new process, check the answer, and say whether that took numba."""
    settings = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", SOLVE.format(setup=setup)]
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    value, used = done.stdout.split()
    assert float(value) == pytest.approx(0.5, rel=1e-12)
    return used == "True"


def package_files():
    folders = [Path(package.__file__).parent for package in (ms, markovspec_backends)]
    return {p for f in folders for p in f.rglob("*") if p.is_file() and ".pyc" not in p.name}


def test_a_damaged_cache_is_rebuilt_and_a_sound_one_needs_no_numba(tmp_path):
    before = package_files()
    assert compiles(tmp_path)
    assert not compiles(tmp_path)
    for number, path in enumerate(sorted(tmp_path.rglob("*.o"))):
        data = path.read_bytes()
        path.write_bytes([b"", data[:-9], data[:200] + b"x" + data[201:]][number % 3])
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
