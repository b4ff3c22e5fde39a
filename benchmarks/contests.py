"""The contests. Each side is a function of the round, which shifts a parameter so that no cache
can hold the answer, and returns numbers that must agree with those of the other side."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mpmath
import numpy as np

import markovspec as ms

from . import peers, scripts

Side = Callable[[int], Any]
example = functools.cache(ms.example)
blocks = functools.cache(peers.random_blocks)


@dataclass(frozen=True)
class Contest:
    work: str
    against: str
    ours: Side
    theirs: Side
    rounds: int = 7
    tolerance: float | None = 1e-8  # None: the two sides solve different problems


def _proved(values: dict[str, Any]) -> list[float]:
    return list(map(float, ms.certify(example("mmck_retrial"), values).measures.values()))


def _transient(turn: int, digits: int | None) -> list[Any]:
    values = {"theta": f"0.5 + {turn} / 1000"}
    return list(ms.transient(example("mmc_retrial"), values, times=[10], digits=digits).mean("n"))


def measures(name: str, values: dict[str, Any], digits: int | None = None) -> list[Any]:
    return list(ms.stationary(example(name), values, digits=digits).measures.values())


def small(turn: int) -> dict[str, Any]:
    return {"c": 25, "K": 50, "rho": (975_000 - turn) / 1e6, "gamma": 0.05}


def large(turn: int, servers: int = 500) -> dict[str, Any]:
    return {"c": servers, "K": servers, "rho": (950_000 - turn) / 1e6, "gamma": 0.01}


def _retrial(work: str, values: Side, levels: int, rounds: int, storm: bool) -> Contest:
    peer = peers.storm_mmck_retrial if storm else scripts.mmck_retrial
    return Contest(
        work,
        f"{'Storm' if storm else 'pinned `spsolve`'}, {levels:,} levels",
        lambda turn: measures("mmck_retrial", values(turn)),
        lambda turn: peer(levels=levels, **values(turn)),
        rounds,
    )


def _mmpp(work: str, levels: int) -> Contest:
    def values(turn: int) -> dict[str, Any]:
        return {"c": 200, "mu": 0.0125 + turn / 1e8}

    return Contest(
        work,
        f"pinned `spsolve`, {levels:,} levels",
        lambda turn: measures("mmpp_retrial", values(turn)),
        lambda turn: scripts.mmpp_retrial(levels, **values(turn)),
        5,
    )


def _maximum(turn: int) -> Any:
    values = {"mu": 0.25 + turn / 1e6, "theta": 0.08}
    return ms.max_level(example("batch_negative"), values, of="n").cdf(range(251))


def _far_maximum(top: int) -> Side:
    def side(turn: int) -> Any:
        values = small(turn) | {"rho": (999_900 - turn) / 1e6}
        return ms.max_level(example("mmck_retrial"), values, of="n").sf(top)

    return side


def _g(work: str, size: int, count: int, stiff: bool = False) -> Contest:
    return Contest(
        f"G, {work}",
        "LINE `qbd_cr`" if count == 3 else "LINE `mg1_fi`, `ShiftU-Based`",
        lambda turn: ms.solvers.g_matrix(blocks(size, count, turn % 2, stiff)),
        lambda turn: peers.line_g(blocks(size, count, turn % 2, stiff)),
        9,
    )


def _recursion_50(turn: int) -> list[Any]:
    with mpmath.workdps(55):
        return scripts.mmck_retrial_recursion(5_600, 25, 50, str(small(turn)["rho"]), "0.05")


@functools.cache
def _integer_blocks() -> list[Any]:
    whole = np.rint(np.array(blocks(50, 3, 0)) * 1e9).astype(np.int64)
    whole[1] -= np.diag(whole.sum(axis=(0, 2)))
    return whole.tolist()


def _reduction_50(_: int) -> Any:
    with mpmath.workdps(55):
        return scripts.cyclic_reduction(*map(mpmath.matrix, _integer_blocks())).tolist()


SMALL, LARGE = "`mmck_retrial`", "`mmck_retrial`, c = K = 500, rho = 0.95, gamma = 0.01"
CONTESTS = {
    "small": _retrial(SMALL, small, 1500, 15, storm=False),
    "small-storm": _retrial(SMALL, small, 1500, 7, storm=True),
    "large": _retrial(LARGE, large, 700, 5, storm=False),
    "large-storm": _retrial(LARGE, large, 700, 3, storm=True),
    "mmpp": _mmpp("`mmpp_retrial`, c = 200, mu = 0.0125 (load 0.9)", 900),
    "huge": Contest(
        "`mmck_retrial`, c = K = 5,000",
        "markovspec at c = K = 500",
        lambda turn: measures("mmck_retrial", large(turn, 5000)),
        lambda turn: measures("mmck_retrial", large(turn)),
        tolerance=None,
    ),
    "maximum": Contest(
        "maximum level to 250, `batch_negative`, mu = 0.25, theta = 0.08",
        "one `spsolve` for each k",
        _maximum,
        lambda turn: scripts.batch_negative_maximum(250, 0.25 + turn / 1e6, 0.08),
        5,
    ),
    "far-maximum": Contest(
        "maximum level to 20,000, `mmck_retrial`, rho = 0.9999",
        "markovspec to 2,000",
        _far_maximum(20_000),
        _far_maximum(2_000),
        5,
        None,
    ),
    "g-100": _g("dense QBD, 100 phases", 100, 3),
    "g-500": _g("dense QBD, 500 phases", 500, 3),
    "g-stiff": _g("stiff QBD, 100 phases", 100, 3, stiff=True),
    "g-batches": _g("M/G/1 type, 20 phases, 200 blocks", 20, 200),
    "tandem": Contest(
        "`tandem`, c = 255",
        "pinned `spsolve`",
        lambda turn: measures("tandem", {"c": 255, "lambda": 1020 + turn}),
        lambda turn: scripts.tandem(255, 1020.0 + turn),
        5,
    ),
    "digits": Contest(
        f"{SMALL}, 50 digits",
        "an O(K) recursion in mpmath, 5,600 levels",
        lambda turn: measures("mmck_retrial", small(turn), 50),
        _recursion_50,
        3,
        1e-49,
    ),
    "digits-large": Contest(
        "`mmck_retrial`, c = K = 500, rho = 0.95, gamma = 0.01, 50 digits",
        "markovspec in floats",
        lambda turn: measures("mmck_retrial", large(turn), 50),
        lambda turn: measures("mmck_retrial", large(turn)),
        3,
    ),
    "digits-disasters": Contest(
        "`bmap_disasters`, 50 digits",
        "markovspec in floats",
        lambda turn: measures("bmap_disasters", {"d": f"0.5 + {turn} / 1000"}, 50),
        lambda turn: measures("bmap_disasters", {"d": f"0.5 + {turn} / 1000"}),
        5,
    ),
    "digits-transient": Contest(
        "transient, `mmc_retrial`, t = 10, 40 digits",
        "markovspec in floats",
        lambda turn: _transient(turn, 40),
        lambda turn: _transient(turn, None),
        5,
    ),
    "certify": Contest(
        f"`certify`, {SMALL}",
        "`verify`",
        lambda turn: _proved(small(turn)),
        lambda turn: list(ms.verify(example("mmck_retrial"), small(turn)).values.values()),
        3,
    ),
    "certify-large": Contest(
        "`certify`, c = K = 500, rho = 0.95, gamma = 0.01",
        f"`certify`, {SMALL}",
        lambda turn: _proved(large(turn)),
        lambda turn: _proved(small(turn)),
        3,
        None,
    ),
    "g-digits": Contest(
        "G, dense QBD, 50 phases, 50 digits",
        "the same algorithm on `mpmath.matrix`",
        lambda _: ms.solvers.g_matrix(_integer_blocks(), 50),
        _reduction_50,
        3,
        1e-49,
    ),
}
