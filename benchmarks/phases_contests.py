"""The contests for models with many phases, and the scripts that they are measured against."""

import functools
import itertools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import markovspec as ms

from .contests import Contest, Side
from .scripts import generator, pinned

BATCHES = (0.5, 0.3, 0.2)  # the probabilities of the sizes 1 to 3
ENTRY = (0.5, 0.3, 0.2)
STAGES = [[-2, 1, 0], [0, -1.5, 0.5], [0.2, 0, -0.7]]
SWITCHES = [[0, 0.45], [0.6, 0]]  # of the arrival process, without a batch
ARRIVALS = [[0.5, 0.5], [0, 2]]  # and with one
LONG_OR_SHORT = "hyperexponential([0.8, 0.2], [2, 1/3])"


def _rate(rate: Any, do: str, when: str = "True", **more: str) -> dict[str, Any]:
    return {"rate": rate, "do": do, "when": when, **more}


def _clock(law: str, do: str, when: str, **more: str) -> dict[str, Any]:
    return {"after": law, "do": do, "when": when, **more}


def _shifted(rate: float, turn: int) -> float:
    return rate * (1 - turn / 1e7)


@functools.cache
def _models() -> dict[str, ms.Model]:
    batch = "j = min(j + k, c); n += max(j + k - c, 0); v = w"
    batches = ms.Model(
        {"c": 1, "x": 1, "D0": SWITCHES, "D": ARRIVALS, "q": list(BATCHES), "S": STAGES},
        {"n": "0..", "j": "0..c", "v": "0..1"},
        rules={
            "switch": _rate("x * D0[v, 1 - v]", "v = 1 - v"),
            "arrive": _rate("x * D[v, w] * q[k - 1]", batch, each="k in 1..3, w in 0..1"),
            "serve": _clock(f"phase_type({list(ENTRY)}, S)", "j -= 1", "j > 0", copies="j"),
            "retry": _rate("n", "n -= 1; j += 1", "j < c"),
        },
    )
    orbit = ms.Model(
        {"c": 1, "x": 1},
        {"n": "0..", "j": "0..c"},
        rules={
            "arrive": _rate("x", "n += j == c; j = min(j + 1, c)"),
            "serve": _rate("j", "j -= 1"),
            "retry": _clock("erlang(2, 2)", "n -= j < c; j += j < c", "n > 0", copies="n"),
        },
    )
    two = {"a": "0..", "b": "0.."}
    services = {
        "first": _clock(LONG_OR_SHORT, "a -= 1", "a > 0"),
        "second": _clock("erlang(4, 4)", "b -= 1", "b > 0", pause="a > 0"),
    }
    poisson = {"high": _rate(0.45, "a += 1"), "low": _rate("x", "b += 1")}
    modulated = {
        "switch": _rate(1, "v = 1 - v"),
        "high": _rate("0.45 * (0.5 + v)", "a += 1"),
        "low": _rate("x * (1.5 - v)", "b += 1"),
    }
    clocks = ms.Model(
        {"x": 1, "K": 2},
        {"a": "0..K", "b": "0..1", "c": "0..1"},
        rules={
            "up": _rate("x", "a = min(a + 1, K)"),
            "down": _rate(2, "a = max(a - 1, 0)"),
            "flip": _rate(0.5, "b = 1 - b"),
            "flop": _rate(2, "c = 1 - c"),
            "one": _clock(
                "hyperexponential([0.25, 0.75], [2 - b, 4])", "a = 0", "a != 1", pause="a == 0"
            ),
            "two": _clock("erlang(3, 1)", "a -= a > 0", "c == 0", pause="b == 0", copies="2"),
            "three": _clock(
                "hyperexponential([0.25, 0.75], [1 + a, 4])", "a = min(a + 1, K)", "a + b > 1"
            ),
        },
    )
    return {
        "batches": batches,
        "orbit": orbit,
        "priority": ms.Model({"x": 0.45}, two, rules=poisson | services),
        "modulated": ms.Model({"x": 0.45}, two | {"v": "0..1"}, rules=modulated | services),
        "clocks": clocks,
    }


def _ours(name: str, measure: str, rate: float, **values: int) -> Side:
    return lambda turn: [
        ms.stationary(_models()[name], values | {"x": _shifted(rate, turn)}).mean(measure)
    ]


def _gauss_seidel(matrix: Any) -> Any:
    """Damped sweeps, until the vector stands still."""
    columns = matrix.T.tocsc()
    forward = linalg.splu(sparse.tril(columns, format="csc"), "NATURAL", diag_pivot_thresh=0).solve
    rest = sparse.triu(columns, 1, "csr")
    vector = np.ones(matrix.shape[0])
    while True:
        new = vector / 10 - 0.9 * forward(rest @ vector)
        new /= new.sum()
        if np.abs(new - vector).sum() < 1e-13:
            return new
        vector = new


def batches_script(servers: int, scale: float, levels: int) -> list[float]:
    """The mean orbit of the BMAP/PH/c retrial queue, from Kronecker products."""
    counts = [x for x in itertools.product(range(servers + 1), repeat=3) if sum(x) <= servers]
    row_of = {x: row for row, x in enumerate(counts)}
    unit = np.eye(3, dtype=int)
    enter, serve = np.zeros((2, len(counts), len(counts)))
    for x, stage in itertools.product(counts, range(3)):
        if sum(x) < servers:
            enter[row_of[x], row_of[tuple(x + unit[stage])]] = ENTRY[stage]
        if x[stage]:
            left = x - unit[stage]
            serve[row_of[x], row_of[tuple(left)]] = -x[stage] * sum(STAGES[stage])
            for other in {0, 1, 2} - {stage}:
                serve[row_of[x], row_of[tuple(left + unit[other])]] = (
                    x[stage] * STAGES[stage][other]
                )

    def kron(left: Any, right: Any) -> Any:
        return sparse.kron(sparse.csr_matrix(left), sparse.csr_matrix(right), "csr")

    orbit = np.arange(levels + 1.0)
    full = np.diag([1.0 * (sum(x) == servers) for x in counts])
    one = kron(np.eye(levels + 1), enter) + kron(np.eye(levels + 1, k=1), full)
    batch = BATCHES[0] * one + BATCHES[1] * one @ one + BATCHES[2] * one @ one @ one
    quiet = kron(np.eye(levels + 1), serve) + kron(np.diag(orbit[1:], -1), enter)
    rates = kron(quiet, np.eye(2)) + scale * kron(batch, np.array(ARRIVALS))
    rates += scale * kron(sparse.identity(one.shape[0]), np.array(SWITCHES))
    vector = _gauss_seidel(rates - sparse.diags(np.asarray(rates.sum(axis=1)).ravel()))
    return [vector.reshape(levels + 1, -1).sum(axis=1) @ orbit]


def orbit_script(servers: int, rate: float, levels: int) -> list[float]:
    """The mean orbit with Erlang retrial times, by the customers in each of the two stages."""
    side = levels + 1
    first, second, busy = np.indices((side, side, servers + 1)).reshape(3, -1)
    to_first = side * (servers + 1)
    to_second = servers + 1
    free = busy < servers
    moves = [
        (free, 1, rate),
        (~free & (first < levels), to_first, rate),
        (busy > 0, -1, busy),
        ((first > 0) & (second < levels), to_second - to_first, 2.0 * first),
        ((second > 0) & free, 1 - to_second, 2.0 * second),
        ((second > 0) & ~free & (first < levels), to_first - to_second, 2.0 * second),
    ]
    return [pinned(generator(len(busy), moves), int(rate)) @ (first + second)]


def priority_script(rate: float, high: int, low: int) -> list[float]:
    """The mean of the lower class. Each class keeps the phase of its next service while empty."""
    b, a, slow, stage = np.indices((low + 1, high + 1, 2, 4)).reshape(4, -1)
    to_b = 8 * (high + 1)
    ends = np.where(slow, 1 / 3, 2)
    is_served = (a == 0) & (b > 0)
    moves = [
        (a < high, 8, 0.45),
        (b < low, to_b, rate),
        (a > 0, -8 - 4 * slow, 0.8 * ends),
        (a > 0, -4 - 4 * slow, 0.2 * ends),
        (is_served & (stage < 3), 1, 4.0),
        (is_served & (stage == 3), -to_b - 3, 4.0),
    ]
    return [pinned(generator(len(a), moves), 0) @ b]


def _growth(work: str, smaller: str, large: Side, small: Side) -> Contest:
    return Contest(work, f"markovspec, {smaller}", large, small, 3, None)


CONTESTS = {
    "bmap": Contest(
        "BMAP/PH/4 retrial queue",
        "Gauss–Seidel, unchecked, 170 levels",
        _ours("batches", "n", 0.793, c=4),
        lambda turn: batches_script(4, _shifted(0.793, turn), 170),
        3,
    ),
    "bmap-growth": _growth(
        "BMAP/PH/15 retrial queue, 1,632 phases",
        "6 servers, 168 phases",
        _ours("batches", "n", 2.975, c=15),
        _ours("batches", "n", 1.19, c=6),
    ),
    "retrial-times": Contest(
        "M/M/16 with Erlang retrial times",
        "pinned `spsolve`, 55 by 55 levels",
        _ours("orbit", "n", 12, c=16),
        lambda turn: orbit_script(16, _shifted(12, turn), 55),
        3,
    ),
    "priority": Contest(
        "two priority classes with phases, load 0.9",
        "pinned `spsolve`, 80 by 380 levels",
        _ours("priority", "b", 0.45),
        lambda turn: priority_script(_shifted(0.45, turn), 80, 380),
        3,
    ),
    "priority-growth": _growth(
        "two priority classes with phases, load 0.99",
        "load 0.9",
        _ours("priority", "b", 0.54),
        _ours("priority", "b", 0.45),
    ),
    "priority-modulated": _growth(
        "two priority classes with Markovian arrivals",
        "Poisson arrivals",
        _ours("modulated", "b", 0.45),
        _ours("priority", "b", 0.45),
    ),
    "clocks-growth": _growth(
        "three clocks, one with 21 laws",
        "3 laws",
        _ours("clocks", "a", 0.3, K=20),
        _ours("clocks", "a", 0.3),
    ),
}
