"""The contests for chains with many variables, time scales far apart, or two unbounded queues."""

import functools
from typing import Any

import markovspec as ms

from . import sparse_scripts as scripts
from .contests import Contest, Side
from .hard_contests import ours, shifted


def _rule(rate: str, do: str, when: str) -> dict[str, str]:
    return {"rate": rate, "do": do, "when": when}


@functools.cache
def polling(stations: int) -> ms.Model:
    """One server visits stations in turn, each of which has room for one customer."""
    rules = {}
    for i in range(stations):
        following = (i + 1) % stations
        look = f"busy = f{i}; at = at if f{i} else {following}"
        serve = f"busy = 0; f{i} = 0; at = {following}"
        rules[f"fill{i}"] = _rule(f"lambda / {stations}", f"f{i} = 1", f"f{i} == 0")
        rules[f"look{i}"] = _rule("200", look, f"at == {i} and busy == 0")
        rules[f"serve{i}"] = _rule("1", serve, f"at == {i} and busy == 1")
    variables = {"at": f"0..{stations - 1}", "busy": "0..1"}
    variables |= {f"f{i}": "0..1" for i in range(stations)}
    measures = {"waits": "f0 == 1 and not (at == 0 and busy == 1)"}
    return ms.Model({"lambda": 1}, variables, measures, rules=rules)


@functools.cache
def line(buffers: int) -> ms.Model:
    """A production line whose buffers have two places each, with blocking."""
    last = f"x{buffers - 1}"
    rules = {
        "enter": _rule("lambda", "x0 += 1", "x0 < 2"),
        "leave": _rule("1", f"{last} -= 1", f"{last} > 0"),
    }
    for i in range(1, buffers):
        rules[f"move{i}"] = _rule("1", f"x{i - 1} -= 1; x{i} += 1", f"x{i - 1} > 0 and x{i} < 2")
    variables = {f"x{i}": "0..2" for i in range(buffers)}
    return ms.Model({"lambda": 1}, variables, {"first": "x0"}, rules=rules)


@functools.cache
def coupled(places: int, second_pace: str = "1") -> ms.Model:
    """Three queues, whose arrival rates depend on each other. The third has the pace lambda."""
    arrivals = {
        "a": f"0.8 + 0.1 * (c > {places // 2})",
        "b": f"0.5 + 0.5 * a / {places}",
        "c": f"0.7 + 0.6 * b / {places}",
    }
    rules = {}
    for name, pace in zip("abc", ("1", second_pace, "lambda"), strict=True):
        rate = f"{pace} * ({arrivals[name]})"
        rules[f"{name}_up"] = _rule(rate, f"{name} += 1", f"{name} < {places}")
        rules[f"{name}_down"] = _rule(pace, f"{name} -= 1", f"{name} > 0")
    variables = dict.fromkeys("abc", f"0..{places}")
    return ms.Model({"lambda": 1}, variables, {"first": "a"}, rules=rules)


def _solving(make: Any, *sizes: Any, rate: float = 1) -> Side:
    def side(turn: int) -> list[float]:
        values = {"lambda": shifted(rate, turn)}
        return list(ms.stationary(make(*sizes), values).measures.values())

    return side


def _polling(stations: int, states: str, against: str, script: Any) -> Contest:
    return Contest(
        f"polling, {stations} stations, {states} states",
        against,
        _solving(polling, stations),
        lambda turn: [script(stations, shifted(1, turn))],
        3,
    )


def _beside_ours(work: str, other_work: str, side: Side, other_side: Side) -> Contest:
    return Contest(work, f"markovspec, {other_work}", side, other_side, 3, None)


SLOW = 1e-6
CONTESTS = {
    "polling-12": _polling(12, "73,728", "Gauss–Seidel, unchecked", scripts.polling),
    "polling-14": _polling(14, "344,064", "Gauss–Seidel, unchecked", scripts.polling),
    "polling-storm": _polling(12, "73,728", "Storm, GMRES", scripts.storm_polling),
    "polling-growth": _beside_ours(
        "polling, 344,064 states", "33,792 states", _solving(polling, 14), _solving(polling, 11)
    ),
    "line-growth": _beside_ours(
        "a line of 11 buffers, 177,147 states",
        "19,683 states",
        _solving(line, 11),
        _solving(line, 9),
    ),
    "slow-queue": Contest(
        "three queues, one 10⁶ times slower, 33³ states",
        "pinned `splu`",
        _solving(coupled, 32, rate=SLOW),
        lambda turn: [scripts.slow_queue(32, shifted(SLOW, turn))],
        3,
        1e-6,  # the script subtracts, and loses digits
    ),
    "slow-queue-growth": _beside_ours(
        "three queues, one 10⁶ times slower, 45³ states",
        "21³ states",
        _solving(coupled, 44, rate=SLOW),
        _solving(coupled, 20, rate=SLOW),
    ),
    "three-scales": _beside_ours(
        "three queues with paces 1, 10⁻³ and 10⁻⁶, 33³ states",
        "equal paces",
        _solving(coupled, 32, "0.001", rate=SLOW),
        _solving(coupled, 32),
    ),
    "open-tandem-growth": _beside_ours(
        "`open_tandem`, load 0.98",
        "load 0.9",
        ours("open_tandem", 0.882, 2),
        ours("open_tandem", 0.81, 2),
    ),
}
