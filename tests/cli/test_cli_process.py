"""What only a process of its own shows: imports, locales, pipes and signals."""

import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from markovspec import gallery

COMMAND = [sys.executable, "-m", "markovspec"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes, locales and signals")


def test_a_solve_needs_no_heavy_imports():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "solve", "mmc_retrial"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    assert "8.131977867" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert imported.isdisjoint({"sympy", "pandas", "matplotlib", "numba"})


@posix
def test_an_ascii_locale(tmp_path):
    text = gallery.path("mmc").read_text().replace("lambda =", '"λ" =').replace("lambda", "λ")
    (tmp_path / "m.toml").write_text(text.replace("size", '"größe"'), encoding="utf-8")
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": ""}
    command = [*COMMAND, "solve", tmp_path / "m.toml", "--set", "c=1,λ=0.75".encode()]
    done = subprocess.run(command, capture_output=True, env=os.environ | plain, timeout=120)
    assert (done.returncode, done.stderr) == (0, b"")
    assert done.stdout.splitlines()[1].split() == [rb"gr\xf6\xdfe", b"3"]


@posix
def test_a_reader_that_has_left():
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "wb") as pipe:
        done = subprocess.run([*COMMAND, "examples"], stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk():
    with open("/dev/full", "wb") as full:
        done = subprocess.run([*COMMAND, "examples"], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 1
    assert done.stderr.startswith(b"markovspec: cannot write the output")
    assert len(done.stderr.splitlines()) == 1


@posix
def test_ctrl_c_during_a_sweep_on_two_cores(tmp_path):
    """As in a terminal, the signal goes to the workers too."""
    sweep = "sweep mmc_retrial --set c=1,theta=1 --over lambda=0.1:0.9:1000 --digits 60 --jobs 2"
    saved = tmp_path / "out.csv.checkpoint"
    with subprocess.Popen(
        [*COMMAND, *sweep.split(), "--csv", "out.csv"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            for _ in range(2400):
                if process.poll() is not None or (
                    saved.exists() and saved.read_text().count("\n") > 9
                ):
                    break
                time.sleep(0.05)
            os.killpg(process.pid, signal.SIGINT)
            message = process.communicate(timeout=60)[1]
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 130
    assert "Traceback" not in message
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    finished = [row for row in rows if not row["reason"]]
    assert 0 < len(finished) < len(rows) == 1000
    for row in finished:
        load = float(row["lambda"])
        assert float(row["orbit"]) == pytest.approx(2 * load**2 / (1 - load))
