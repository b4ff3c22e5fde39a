"""Machine code for numbers of many digits, against gmpy2."""

import random

import numpy as np
import pytest
from gmpy2 import mpfr

import markovspec as ms
from conftest import EXPECTED, close
from markovspec_backends import Multiprecision, jit, packed, wide_kernel


@wide_kernel
def _everything(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    for i in range(len(x)):
        a, b = x[i], y[i]
        z[6 * i], z[6 * i + 1], z[6 * i + 2] = a + b, a - b, a * b
        if b:
            z[6 * i + 3] = a / b
        z[6 * i + 4] = 1 - 0.375 * a
        z[6 * i + 5] = 1.0 * (a < b) + 2.0 * (a == b) + 4.0 * (a > 1e-300) + 8.0 * (-a <= 0)


@pytest.fixture
def compiled(monkeypatch):
    """Every kernel is compiled, however little it has to do."""
    for name in ("_LINKING", "_STARTING", "_COMPILING"):
        monkeypatch.setattr(jit, name, -1)


@pytest.mark.parametrize("digits", [15, 50, 130])
def test_the_arithmetic(digits, compiled):
    backend, draw = Multiprecision(digits), random.Random(digits)
    with backend.context():

        def number():
            size = mpfr(2) ** draw.choice([0, 0, 1, -1, 63, -64, draw.randint(-600, 600), -(10**6)])
            digits = draw.choice([0, 1, -1, 1 - backend.eps, mpfr(draw.getrandbits(600)) / 2**600])
            return backend.number(digits * size * draw.choice([1, -1]))

        x, y = (backend.array([number() for _ in range(3000)]) for _ in range(2))
        ours, theirs = backend.storage(6 * len(x), 1), backend.zeros(6 * len(x))
        assert packed.is_packed(ours)
        assert backend._run_compiled(_everything, 1, [x, y], [ours]) == 0
        _everything(x, y, theirs)
        scales = np.abs(theirs).reshape(-1, 6)
        scales[:, 0] = scales[:, 1] = np.abs(x) + np.abs(y)
        scales[:, 4], scales[:, 5] = 1 + np.abs(x), 0
        assert (np.abs(backend.fetch(ours) - theirs) <= 3 * backend.eps * scales.ravel()).all()


def test_what_cannot_be_packed_is_interpreted(compiled):
    backend = Multiprecision(50)
    with backend.context():
        x, stored = backend.array([np.inf]), backend.zeros(6)
        backend.run(_everything, 1, [x, backend.ones(1)], [stored])
    assert stored[0] == np.inf


@pytest.mark.parametrize("name", ["mmck_retrial", "mmc_retrial"])
def test_fifty_digits_in_machine_code(name, compiled):
    [case] = (case for case in EXPECTED["stationary_50_digits"] if case["model"] == name)
    result = ms.stationary(ms.example(name), digits=50)
    for question, true in case["measures"].items():
        close(result.measures[question], true, 1e-49)
    # Each blocked customer retries with success once.
    close(result.throughput("retry"), result.throughput("block"), 1e-49)
    assert ms.verify(ms.example("mmc_retrial")).ok
