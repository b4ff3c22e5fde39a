"""What only a new process can show: the time to the first result, and peak memory (on Linux)."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

Row = tuple[str, str, float, float, str]

# Each side is first run on a small case, so that imports and compiled code are not counted.
_MEMORY = """
from pathlib import Path
from benchmarks.contests import large, measures, scripts, small

def status(field):
    return int(Path("/proc/self/status").read_text().split(field + ":")[1].split()[0]) / 1024

for turn in range(4):
    measures("mmck_retrial", small(turn))
scripts.mmck_retrial(10, **small(0))
Path("/proc/self/clear_refs").write_text("5")
before = status("VmRSS")
{}
print(status("VmHWM") - before)
"""


def _python(*arguments: str, cache: str | None = None) -> str:
    settings = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=settings, check=True, capture_output=True, text=True).stdout


def _seconds(*arguments: str, cached: bool = True) -> float:
    with tempfile.TemporaryDirectory() as empty:
        begin = time.perf_counter()
        _python(*arguments, cache=None if cached else empty)
        return time.perf_counter() - begin


def starts() -> Iterator[Row]:
    imports, solve = "import sympy, scipy.linalg", ("-m", "markovspec", "solve")
    large = ("mmck_retrial", "--set", "c=500,K=500,rho=0.95,gamma=0.01")
    for work, arguments, cached in [
        ("`markovspec solve mmc_retrial`", ("mmc_retrial",), True),
        ("`markovspec solve mmc_retrial`, no kernel cache", ("mmc_retrial",), False),
        ("`markovspec solve mmck_retrial`", ("mmck_retrial",), True),
        ("`markovspec solve mmck_retrial`, no kernel cache", ("mmck_retrial",), False),
        ("the same with c = K = 500", large, True),
        ("the same with c = K = 500, no kernel cache", large, False),
    ]:
        pairs = [
            (_seconds(*solve, *arguments, cached=cached), _seconds("-c", imports)) for _ in range(6)
        ]
        ours, theirs = map(statistics.median, zip(*pairs[1:], strict=True))
        yield work, f'`python -c "{imports}"`', ours, theirs, "s"


def memory() -> Iterator[Row]:
    large, huge, script = (
        float(_python("-c", _MEMORY.format(call)))
        for call in (
            'measures("mmck_retrial", large(0))',
            'measures("mmck_retrial", large(0, 5000))',
            "scripts.mmck_retrial(700, **large(0))",
        )
    )
    yield "memory, c = K = 500", "pinned `spsolve`, 700 levels", large, script, "MB"
    yield "memory, c = K = 5,000", "markovspec at c = K = 500", huge, large, "MB"
