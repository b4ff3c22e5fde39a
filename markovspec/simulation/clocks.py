"""Random times from the laws that `after` takes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from markovspec.language.expressions.exact import to_float
from markovspec.language.laws import Law

from .families import Meter

Random = np.random.Generator
_BLOCK = 2048

_SAMPLERS: dict[str, Callable[..., np.ndarray]] = {
    "exponential": lambda rng, rate: rng.standard_exponential(_BLOCK) / rate,
    "erlang": lambda rng, r, rate: rng.standard_gamma(r, _BLOCK) / rate,
    "gamma": lambda rng, shape, rate: rng.standard_gamma(shape, _BLOCK) / rate,
    "uniform": lambda rng, a, b: a + (b - a) * rng.random(_BLOCK),
    "lognormal": lambda rng, m, s: rng.lognormal(m, s, _BLOCK),
    "weibull": lambda rng, shape, scale: scale * rng.weibull(shape, _BLOCK),
    "pareto": lambda rng, shape, scale: scale * (1 + rng.pareto(shape, _BLOCK)),
}


def times(law: Law, rng: Random, meter: Meter) -> Iterator[float]:
    """Independent times with this law, without end."""
    block = _sampler(law, rng, meter)
    while True:
        with np.errstate(all="ignore"):  # the walk refuses times that are not finite
            drawn = block()
        yield from drawn.tolist()


def has_variance(law: Law) -> bool:
    if law.kind == "scipy":
        return math.isfinite(law.arguments[0].var())
    return law.kind != "pareto" or law.numbers()[0] > 2


def _sampler(law: Law, rng: Random, meter: Meter) -> Callable[[], np.ndarray]:
    if law.kind == "scipy":
        return lambda: law.arguments[0].rvs(size=_BLOCK, random_state=rng)
    if atoms := law.atoms():
        values, chances = (list(map(to_float, column)) for column in atoms)
        return lambda: rng.choice(values, _BLOCK, p=chances)
    if law.kind in _SAMPLERS:
        numbers = list(map(to_float, law.numbers()))
        return lambda: _SAMPLERS[law.kind](rng, *numbers)
    return _phase_sampler(law, rng, meter)


def _phase_sampler(law: Law, rng: Random, meter: Meter) -> Callable[[], np.ndarray]:
    entry, moves = law.phases()
    end = len(entry) - 1
    rates = np.zeros((end, end + 1))
    for source, target, rate in moves:
        rates[source, target] = to_float(rate)
    sums, chances = rates.cumsum(axis=1), list(map(to_float, entry))

    def block() -> np.ndarray:
        total, phase = np.zeros(_BLOCK), rng.choice(end + 1, _BLOCK, p=chances)
        running = np.flatnonzero(phase < end)
        while running.size:
            meter.charge(30 + running.size * end // 200)
            rows = sums[phase[running]]
            total[running] += rng.standard_exponential(running.size) / rows[:, -1]
            phase[running] = (rows <= rng.random((running.size, 1)) * rows[:, -1:]).sum(axis=1)
            running = running[phase[running] < end]
        return total

    return block
