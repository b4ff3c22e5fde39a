"""The contests for models that need a method of their own, and how their cost grows."""

import functools
from pathlib import Path
from typing import Any

import markovspec as ms

from . import hard_scripts as scripts
from . import peers
from .contests import Contest, Side

model = functools.cache(lambda name: ms.load(Path(__file__).parent / "models" / f"{name}.toml"))


def shifted(rate: float, turn: int) -> float:
    return rate * (1 - turn / 1e7)


def ours(name: str, rate: float | None, measures: int = 1, **values: Any) -> Side:
    def side(turn: int) -> list[float]:
        given = values if rate is None else values | {"lambda": shifted(rate, turn)}
        return list(ms.stationary(model(name), given).measures.values())[:measures]

    return side


def _renewal(name: str, c: int, rate: float, levels: int) -> Contest:
    def theirs(turn: int) -> list[float]:
        return scripts.renewal_arrivals(c, shifted(rate, turn), 0.5, levels, name == "dmc_retrial")

    return Contest(
        f"`{name}`, c = {c}",
        f"ARPACK at arrivals, {levels} levels",
        ours(name, rate, c=c),
        theirs,
        3,
    )


def _work(c: int, rate: float) -> Contest:
    def theirs(turn: int) -> list[float]:
        return scripts.after_call_work(c, shifted(rate, turn), 130)

    against = "rate matrices of low rank, 130 levels"
    return Contest(
        f"`after_call_work`, c = {c}", against, ours("after_call_work", rate, c=c), theirs, 3
    )


def _growth(name: str, larger: str, smaller: str, sides: tuple[Side, Side]) -> Contest:
    return Contest(f"`{name}`, {larger}", f"markovspec, {smaller}", *sides, 3, None)


def _course(times: list[float]) -> Side:
    def side(turn: int) -> Any:
        values = {"c": 100, "lambda": shifted(95, turn)}
        return ms.transient(ms.example("mmc_retrial"), values, times=times).mean("n")

    return side


def _single(rate: float, theta: float) -> Side:
    """`batch_mg1_retrial` with single arrivals at the same load."""
    batches = model("batch_mg1_retrial")
    rules = batches.rules | {"arrive": {"rate": "lambda / p", "do": "n += j; j = 1"}}
    single = ms.Model(batches.parameters, batches.variables, batches.measures, rules=rules)
    return lambda turn: ms.stationary(single, {"lambda": shifted(rate, turn), "theta": theta}).mean(
        "n"
    )


def _batches(work: str, rate: float, theta: float) -> Contest:
    sides = ours("batch_mg1_retrial", rate, theta=theta), _single(rate, theta)
    return _growth("batch_mg1_retrial", work, "single arrivals", sides)


def _median(turn: int) -> float:
    values = {"c": 100, "lambda": shifted(90, turn)}
    return ms.first_passage(ms.example("mmc_retrial"), values, to="n >= 100").quantile(0.5)


def _many_servers(waits: bool) -> Side:
    def side(turn: int) -> list[float]:
        given = ms.example("mmc_retrial"), {"c": 500, "lambda": shifted(450, turn)}
        return [
            ms.waiting_time(*given, of="n").moment(2) if waits else ms.stationary(*given).mean("n")
        ]

    return side


GAMMA, FIXED, TIMES = "gamma_arrivals_retrial", "dmc_retrial", [10.0, 100.0, 500.0]
RING, SERIES = ours("closed_ring", None), ours("three_in_series", 0.5)
HARD_CONTESTS = {
    "wait": _growth(
        "mmc_retrial",
        "c = 500, two moments of the wait",
        "stationary",
        (_many_servers(True), _many_servers(False)),
    ),
    "gamma-2": _renewal(GAMMA, 2, 1.6, 300),
    "gamma-20": _renewal(GAMMA, 20, 16, 260),
    "fixed-100": _renewal(FIXED, 100, 80, 60),
    "gamma-theta": _growth(
        GAMMA, "theta = 1,000", "theta = 0.5", (ours(GAMMA, 1.6, theta=1000), ours(GAMMA, 1.6))
    ),
    "fixed-theta": _growth(
        FIXED, "theta = 1,000", "theta = 0.5", (ours(FIXED, 1.6, theta=1000), ours(FIXED, 1.6))
    ),
    "fixed-growth": _growth(
        FIXED, "c = 1, load 0.99", "load 0.9", (ours(FIXED, 0.99, c=1), ours(FIXED, 0.9, c=1))
    ),
    "batches-heavy": _batches("load 0.999", 0.5994, 0.8),
    "batches-slow": _batches("theta = 0.0001", 0.4, 1e-4),
    "family": Contest(
        "`joint_abandonment`",
        "a recursion for this model alone, 3,500 levels",
        ours("joint_abandonment", 0.99),
        lambda turn: scripts.joint_abandonment(shifted(0.99, turn), 3500),
    ),
    "family-growth": _growth(
        "joint_abandonment",
        "load 0.999",
        "load 0.99",
        (ours("joint_abandonment", 0.999), ours("joint_abandonment", 0.99)),
    ),
    "phases-45": _work(45, 24),
    "phases-60": _work(60, 32),
    "phases-growth": _growth(
        "after_call_work",
        "1,891 phases",
        "190 phases",
        (ours("after_call_work", 32), ours("after_call_work", 9, c=18)),
    ),
    "ring": Contest(
        "`closed_ring`, 33,649 states",
        "Gauss–Seidel, unchecked",
        RING,
        lambda _: scripts.closed_ring(18),
    ),
    "ring-storm": Contest(
        "`closed_ring`, 33,649 states",
        "Storm, GMRES",
        RING,
        lambda _: peers.storm_closed_ring(18),
        3,
    ),
    "ring-growth": _growth(
        "closed_ring", "324,632 states", "33,649 states", (ours("closed_ring", None, N=30), RING)
    ),
    "series": Contest(
        "`three_in_series`",
        "Gauss–Seidel, unchecked, 43³ states",
        SERIES,
        lambda turn: scripts.three_in_series(shifted(0.5, turn), 42),
        3,
    ),
    "open-tandem": Contest(
        "`open_tandem`, lambda = 0.882",
        "pinned `spsolve`, 230 by 1,400 levels",
        ours("open_tandem", 0.882, 2),
        lambda turn: scripts.open_tandem(shifted(0.882, turn), 230, 1400),
        3,
    ),
    "two-growth": _growth(
        "erlang_retrial_times",
        "load 0.95",
        "load 0.8",
        (
            ours("erlang_retrial_times", 0.95, 2, theta=1.5),
            ours("erlang_retrial_times", 0.8, 2, theta=1.5),
        ),
    ),
    "transient": Contest(
        "transient, `mmc_retrial`, c = 100, t = 10, 100, 500",
        "Talbot's contour, unchecked, 600 levels",
        _course(TIMES),
        lambda turn: scripts.transient(100, shifted(95, turn), 600, TIMES),
        3,
    ),
    "transient-growth": _growth(
        "mmc_retrial", "c = 100, t = 5,000", "t = 500", (_course([5000]), _course([500]))
    ),
    "median": _growth(
        "mmc_retrial",
        "c = 100, median time to `n >= 100`",
        "transient at t = 10",
        (_median, _course([10])),
    ),
}
