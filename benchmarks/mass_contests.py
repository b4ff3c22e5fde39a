"""The contests for transients whose mass moves, and for clocks that keep to a timetable."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, sparse, stats
from scipy.sparse import linalg

import markovspec as ms

from .contests import Contest, Side

QUEUE = {"n": "0.."}
SCIPY = "`expm_multiply`, unchecked"


def shifted(rate: float, turn: int) -> float:
    return rate * (1 - turn / 1e7)


def _rule(rate: Any, do: str, when: str = "true") -> dict[str, Any]:
    return {"rate": rate, "do": do, "when": when}


def _line(up: Any, down: Any) -> Any:
    """The transposed generator of a birth-death chain with these rates by level."""
    return sparse.diags([-up - down, up[:-1], down[1:]], [0, -1, 1], format="csr")


def _epidemic(people: int) -> Side:
    def side(turn: int) -> Any:
        rules = {
            "infect": _rule(f"{shifted(0.5, turn)} * s * i / {people}", "s -= 1; i += 1"),
            "recover": _rule("i / 4", "i -= 1"),
        }
        ranges = dict.fromkeys("si", f"0..{people}")
        model = ms.Model({}, ranges, rules=rules, start={"s": people - 10, "i": 10})
        return ms.transient(model, times=[40]).mean("i")

    return side


def _epidemic_script(people: int) -> Side:
    def side(turn: int) -> list[float]:
        s, i = np.divmod(np.arange((people + 1) ** 2), people + 1)
        infect = shifted(0.5, turn) * s * i / people
        diagonals = [-infect - i / 4, i[1:] / 4, infect[people:]]
        reached = s + i <= people
        matrix = sparse.diags(diagonals, [0, 1, people], format="csr")[reached][:, reached]
        start = 1.0 * ((s == people - 10) & (i == 10))
        return [i[reached] @ linalg.expm_multiply(40 * matrix, start[reached])]

    return side


def _population(births: float, deaths: float, start: int, time: float) -> Side:
    def side(turn: int) -> Any:
        rules = {"birth": _rule(f"{shifted(births, turn)} * n", "n += 1")}
        rules["death"] = _rule(f"{deaths} * n", "n -= 1")
        model = ms.Model({}, QUEUE, rules=rules, start={"n": start})
        return ms.transient(model, times=[time]).mean("n")

    return side


def _population_script(births: float, deaths: float, start: int, time: float, top: int) -> Side:
    def side(turn: int) -> list[float]:
        n = np.arange(top + 1.0)
        matrix = _line(shifted(births, turn) * n, deaths * n)
        return [n @ linalg.expm_multiply(time * matrix, 1.0 * (n == start))]

    return side


def _backlog(turn: int) -> Any:
    """An M/M/1 queue that works off 10,000 customers."""
    rules = {"come": _rule(shifted(1, turn), "n += 1"), "go": _rule(2, "n -= 1", "n > 0")}
    model = ms.Model({}, QUEUE, rules=rules, start={"n": 10_000})
    return ms.transient(model, times=[5000]).mean("n")


def _backlog_script(turn: int) -> list[float]:
    n = np.arange(10_101.0)
    matrix = _line(np.full(len(n), shifted(1, turn)), 2.0 * (n > 0))
    return [n @ linalg.expm_multiply(5000 * matrix, 1.0 * (n == 10_000))]


def _shifts(time: float) -> Side:
    def side(turn: int) -> Any:
        rules = {
            "arrive": _rule(shifted(5, turn), "n += 1"),
            "serve": _rule("10 * min(n, c[shift])", "n -= 1"),
            "change": {"after": "deterministic(hours[shift])", "do": "shift = (shift + 1) % 3"},
        }
        parameters = {"c": [2, 0, 1], "hours": [10, 20, 70]}
        model = ms.Model(parameters, QUEUE | {"shift": "0..2"}, rules=rules)
        return ms.transient(model, times=[time]).mean("n")

    return side


def _shifts_script(turn: int) -> list[float]:
    n = np.arange(301.0)
    vector = 1.0 * (n == 0)
    for servers, hours in [(2, 10), (0, 20), (1, 20)]:
        matrix = _line(np.full(len(n), shifted(5, turn)), 10 * np.minimum(n, servers))
        vector = linalg.expm_multiply(hours * matrix, vector)
    return [n @ vector]


def _pareto(turn: int) -> list[float]:
    ring = {"after": f"pareto({shifted(2.5, turn)}, 1)", "do": "x = 1", "when": "x == 0"}
    model = ms.Model({}, {"x": "0..1"}, rules={"ring": ring})
    return [ms.first_passage(model, to="x == 1").cdf(1.3)]


def _closing_time(turn: int) -> Any:
    """An M/M/infinity queue whose door closes after a lognormal time."""
    rules = {
        "close": {"after": "lognormal(1, 0.3)", "do": "closed = 1", "when": "closed == 0"},
        "come": _rule(shifted(20, turn), "n += 1", "closed == 0"),
        "go": _rule("n", "n -= 1"),
    }
    model = ms.Model({}, QUEUE | {"closed": "0..1"}, rules=rules)
    return ms.transient(model, times=[4]).mean("n")


def _closing_time_formula(turn: int) -> list[float]:
    is_open: Callable[[float], float] = stats.lognorm(0.3, scale=math.e).sf
    present = integrate.quad(lambda u: is_open(u) * math.exp(u - 4), 0, 4, epsrel=1e-12)[0]
    return [shifted(20, turn) * present]


def _growth(work: str, smaller: str, ours: Side, theirs: Side) -> Contest:
    return Contest(work, f"markovspec, {smaller}", ours, theirs, 3, None)


CONTESTS = {
    "epidemic": Contest(
        "transient, an epidemic among 300", SCIPY, _epidemic(300), _epidemic_script(300), 3
    ),
    "epidemic-growth": _growth(
        "transient, an epidemic among 1,000", "among 316", _epidemic(1000), _epidemic(316)
    ),
    "far-start": Contest(
        "transient, births and deaths from 3,000",
        f"{SCIPY}, 4,000 levels",
        _population(0.1, 0.11, 3000, 50),
        _population_script(0.1, 0.11, 3000, 50, 4000),
        3,
    ),
    "far-start-growth": _growth(
        "transient, births and deaths from 10,000",
        "from 1,000",
        _population(0.1, 0.11, 10_000, 50),
        _population(0.1, 0.11, 1000, 50),
    ),
    "yule": Contest(
        "transient, pure births, t = 5",
        f"{SCIPY}, 4,500 levels",
        _population(1, 0, 1, 5),
        _population_script(1, 0, 1, 5, 4500),
        3,
    ),
    "yule-growth": _growth(
        "transient, pure births, t = 7",
        "t = 4.7",
        _population(1, 0, 1, 7),
        _population(1, 0, 1, 4.7),
    ),
    "backlog": Contest("transient, M/M/1 from 10,000", SCIPY, _backlog, _backlog_script, 3),
    "shifts": Contest(
        "transient, three fixed shifts, t = 50",
        f"{SCIPY}, shift by shift",
        _shifts(50),
        _shifts_script,
        3,
    ),
    "shifts-growth": _growth(
        "transient, three fixed shifts, t = 550", "t = 50", _shifts(550), _shifts(50)
    ),
    "one-clock": Contest(
        "cdf of one Pareto clock",
        "its formula in scipy",
        _pareto,
        lambda turn: [stats.pareto(shifted(2.5, turn)).cdf(1.3)],
        3,
    ),
    "closing-time": Contest(
        "transient, M/M/∞ until a lognormal time",
        "its formula, by `quad`",
        _closing_time,
        _closing_time_formula,
        3,
    ),
}
