"""The contests for waits, busy periods and long passages, and for many probabilities at once."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import splu

import markovspec as ms

from .contests import Contest, Side, example
from .hard_contests import shifted

LINE = {"of": "waiting", "order": {"serve": "fifo"}, "arrivals": ["call", "redial"]}
MU, GAMMA, THETA, REDIAL = 0.2, 0.5, 0.1, 0.6  # of the call centre
SPARE_LINES = 60
QUEUE = {"n": "0.."}
SERVE = {"when": "n > 0", "rate": 1, "do": "n -= 1"}


def _centre(agents: int, rate: float) -> dict[str, Any]:
    return {"lambda": rate, "mu": MU, "c": agents, "K": agents + SPARE_LINES}


def _service_level(agents: int, hurried: bool = False) -> Side:
    """P(wait <= 20 seconds). `hurried` agents work faster while many callers wait to redial."""
    centre = example("call_centre")
    if hurried:
        serve = {"rate": "min(j, c) * mu * (1.1 if n > 20 else 1)", "do": "j -= 1"}
        rules = centre.rules | {"serve": serve}
        centre = ms.Model(centre.parameters, centre.variables, centre.measures, rules=rules)

    def side(turn: int) -> list[float]:
        values = _centre(agents, shifted(agents * MU, turn))
        return [ms.waiting_time(centre, values, **LINE).cdf(1 / 3)]

    return side


def service_level_script(agents: int, rate: float, levels: int) -> float:
    """By a sparse solve of the centre, and the chain of a caller's place, derived by hand."""
    lines = agents + SPARE_LINES
    orbit, busy = np.divmod(np.arange(levels * (lines + 1)), lines + 1)
    is_full = busy == lines
    impatient = np.maximum(busy - agents, 0) * GAMMA
    jumps = [
        (0, 1, rate * ~is_full),
        (1, 0, rate * REDIAL * is_full),
        (0, -1, np.minimum(busy, agents) * MU + impatient * (1 - REDIAL)),
        (1, -1, impatient * REDIAL),
        (-1, 1, orbit * THETA * ~is_full),
        (-1, 0, orbit * THETA * (1 - REDIAL) * is_full),
    ]
    size = len(orbit)
    rates = sparse.csr_matrix((size, size))
    for to_orbit, to_lines, flow in jumps:
        target = np.clip(orbit + to_orbit, 0, levels - 1) * (lines + 1)
        target += np.clip(busy + to_lines, 0, lines)
        rates += sparse.csr_matrix((flow, (np.arange(size), target)), (size, size))
    balance = (rates - sparse.diags(np.asarray(rates.sum(axis=1)).ravel())).T.tocsc()
    others = np.arange(size) != agents  # that state has the weight 1
    weights = np.ones(size)
    weights[others] = splu(balance[others][:, others]).solve(
        -balance[others][:, agents].toarray().ravel()
    )
    seen = np.bincount(busy, weights * (rate + orbit * THETA))[:lines]
    moving_up = agents * MU + np.arange(SPARE_LINES) * GAMMA
    place = np.diag(moving_up[1:], -1) - np.diag(moving_up + GAMMA)
    return float(1 - seen[agents:] @ expm(place / 3).sum(axis=1) / seen.sum())


def _staffing(turn: int) -> list[float]:
    values = {"lambda": shifted(8, turn), "mu": MU, "K": f"c + {SPARE_LINES}"}
    goal = {"minimize": "c + waiting / 10", "subject_to": "wait.cdf(1/3) >= 0.8"}
    best = ms.optimize(
        example("call_centre"), values, over={"c": range(35, 400)}, wait=LINE, **goal
    )
    return [best.values["c"]]


def _staffing_script(turn: int) -> list[float]:
    enough = (c for c in range(35, 400) if service_level_script(c, shifted(8, turn), 120) >= 0.8)
    return [next(enough)]


def _busy_period(idle: float, modulated: bool = False) -> Side:
    """Two moments at the load 1 - `idle`; if `modulated`, in an MMPP/D/1 queue."""

    def side(turn: int) -> list[float]:
        arrive = {"rate": 1 - shifted(idle, turn), "do": "n += 1"}
        queue = ms.Model({}, QUEUE, rules={"arrive": arrive, "serve": SERVE})
        if modulated:
            rules = {
                "arrive": arrive | {"rate": f"{arrive['rate']} * (0.5 + j)"},
                "switch": {"rate": 1, "do": "j = 1 - j"},
                "serve": {"when": "n > 0", "after": "deterministic(1)", "do": "n -= 1"},
            }
            queue = ms.Model({}, QUEUE | {"j": "0..1"}, rules=rules)
        busy = ms.first_passage(queue, to="n == 0", start={"n": 1})
        return [busy.mean(), busy.moment(2)]

    return side


def _two_moments(minus_generator: Any, in_slots: bool = False) -> list[float]:
    """Of the time to absorption from state 0."""
    factors = splu(minus_generator.tocsc())
    first = factors.solve(np.ones(minus_generator.shape[0]))
    return [first[0], factors.solve(2 * first - in_slots)[0]]


def _busy_period_script(turn: int) -> list[float]:
    rate = 1 - shifted(1e-4, turn)
    levels = 400_000
    return _two_moments(sparse.diags([-1, 1 + rate, -rate], [-1, 0, 1], (levels, levels)))


def _orbit(turn: int) -> Any:
    values = {"c": 100, "lambda": shifted(95, turn)}
    return ms.stationary(example("mmc_retrial"), values).distribution("n")


def _one_by_one(turn: int) -> list[float]:
    orbit = _orbit(turn)
    return [orbit.sf(k) for k in range(1000)]


def _long_passage(length: int, turn: int) -> Any:
    step = {"when": f"n < {length}", "probability": shifted(0.5, turn), "do": "n += 1"}
    line = ms.Model({}, {"n": f"0..{length}"}, rules={"step": step}, time="discrete")
    return ms.first_passage(line, to=f"n == {length}")


def _long_moments(length: int) -> Side:
    def side(turn: int) -> list[float]:
        passage = _long_passage(length, turn)
        return [passage.mean(), passage.moment(2)]

    return side


def _long_moments_script(turn: int) -> list[float]:
    chance = shifted(0.5, turn)
    return _two_moments(sparse.diags([chance, -chance], [0, 1], (100_000, 100_000)), in_slots=True)


def _long_quantile_script(turn: int) -> list[float]:
    chance = shifted(0.5, turn)
    masses = np.zeros(10_001)
    masses[0] = 1
    slots = 0
    while masses[-1] < 0.9:
        moved = chance * masses[:-1]
        masses[:-1] -= moved
        masses[1:] += moved
        slots += 1
    return [slots]


def _growth(work: str, smaller: str, ours: Side, theirs: Side) -> Contest:
    return Contest(work, f"markovspec, {smaller}", ours, theirs, 3, None)


CONTESTS = {
    "service-level": Contest(
        "service level, `call_centre`, 125 agents",
        "SuperLU and a chain derived by hand, 130 levels",
        _service_level(125),
        lambda turn: [service_level_script(125, shifted(25, turn), 130)],
        3,
    ),
    "service-level-growth": _growth(
        "service level, `call_centre`, 400 agents",
        "40 agents",
        _service_level(400),
        _service_level(40),
    ),
    "service-level-hurried": _growth(
        "service level, 40 agents whose speed depends on the orbit",
        "constant speed",
        _service_level(40, hurried=True),
        _service_level(40),
    ),
    "staffing": Contest(
        "staffing, `call_centre`, 35 to 400 agents",
        "the script above, up to the first that is enough",
        _staffing,
        _staffing_script,
        3,
    ),
    "busy-period": Contest(
        "two moments of a busy period, M/M/1, load 0.9999",
        "SuperLU, 400,000 levels, six digits",
        _busy_period(1e-4),
        _busy_period_script,
        3,
        1e-5,
    ),
    "busy-period-growth": _growth(
        "the same for MMPP/D/1, load 0.99999",
        "load 0.9999",
        _busy_period(1e-5, modulated=True),
        _busy_period(1e-4, modulated=True),
    ),
    "many-points": Contest(
        "`sf` of the orbit at 1,000 points, `mmc_retrial`, c = 100",
        "markovspec, point by point",
        lambda turn: list(_orbit(turn).sf(range(1000))),
        _one_by_one,
        3,
    ),
    "long-passage": Contest(
        "two moments of a passage through 100,000 states, in slots",
        "SuperLU, unchecked",
        _long_moments(100_000),
        _long_moments_script,
        3,
    ),
    "long-passage-growth": _growth(
        "the same through 500,000 states",
        "50,000 states",
        _long_moments(500_000),
        _long_moments(50_000),
    ),
    "long-quantile": Contest(
        "a quantile of a passage through 10,000 states, in slots",
        "NumPy, slot by slot",
        lambda turn: [_long_passage(10_000, turn).quantile(0.9)],
        _long_quantile_script,
        3,
    ),
}
