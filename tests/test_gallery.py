"""Every example solves, and its rules say what its title does."""

import functools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import markovspec as ms
from markovspec.gallery import names


@functools.cache
def solved(name):
    return ms.stationary(ms.example(name))


def near(value):
    return pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize("name", names())
def test_each_example_solves(name):
    """It gives what the last release did, and the manual lists it."""
    root = Path(__file__).parents[1]
    released = json.loads((root / "tests/releases/0.2.0/measures.json").read_text())
    assert solved(name).measures == near(released[name])
    assert f"| `{name}` |" in (root / "docs/gallery.md").read_text(encoding="utf-8")


def test_map_ph_retrial():
    """Little's law: arrivals at rate 4 / 3 + 2 / 3, and services of mean 1 / 2 + 1 / 4."""
    assert solved("map_ph_retrial").measures["busy"] == near(2 * 0.75)
    run = ms.simulate(ms.example("map_ph_retrial"), seed=1, events=200_000, confidence=0.999)
    orbit = run.measures["orbit"]
    assert orbit.low < solved("map_ph_retrial").measures["orbit"] < orbit.high < 2 * orbit.low


def test_map_ph_retrial_with_three_phases():
    """The phases go round in a circle at one rate, so arrivals come at rate (1 + 2 + 3) / 3."""
    process = {"D0": [[-2, 1, 0], [0, -3, 1], [1, 0, -4]], "D1": np.diag([1, 2, 3])}
    model = ms.example("map_ph_retrial")
    assert ms.stationary(model, process | {"m": 3}).measures["busy"] == near(2 * 0.75)
    with pytest.raises(ms.ModelError, match="m != 2 or"):
        ms.stationary(model, process)
    poisson = {"m": 1, "D0": [[-1]], "D1": [[1]]}
    assert ms.stationary(model, poisson).measures["busy"] == near(0.75)


def test_priority_retrial():
    """With ample places, the urgent queue is that of a non-preemptive priority queue."""
    found = ms.stationary(ms.example("priority_retrial"), {"K": 25}).measures
    assert (found["busy"], found["queue"]) == near((0.7, 0.3 * 0.7 / (1 - 0.3)))


def test_vacations():
    """The Pollaczek-Khinchine mean, plus the arrivals in half a vacation."""
    size = 0.6 + 0.6**2 * 1.5 / (2 * 0.4) + 0.6 * 2 / 2
    assert solved("vacations").measures == near({"size": size, "absent": 0.4})


def test_guard_channels():
    """Without redials, it is a birth-and-death chain. With them, the calls must balance."""
    weights = np.cumprod([1, *((10 if j < 13 else 3) / (j + 1) for j in range(15))])
    plain = ms.stationary(ms.example("guard_channels"), {"p": 0}).measures
    assert plain["dropping"] == near(weights[15] / weights.sum())
    result = solved("guard_channels")
    lost = 0.2 * result.mean("(7 + 4 * n) * (j >= 13)") + 3 * result.measures["dropping"]
    assert result.measures["busy"] + lost == near(7 + 3)


def test_call_centre():
    """Without redials, it is Erlang's model with abandonment. With them, the calls must balance."""
    weights = np.cumprod([1, *(4.5 / (min(j, 20) / 4 + max(j - 20, 0) / 2) for j in range(1, 29))])
    plain = ms.stationary(ms.example("call_centre"), {"p": 0}).measures
    assert plain["waiting"] == near(weights[20:] @ np.arange(9) / weights.sum())
    result = solved("call_centre")
    lost = 0.4 * (result.mean("(4.5 + n / 10) * (j == 28)") + result.measures["waiting"] / 2)
    assert 4.5 * result.measures["served"] + lost == near(4.5)


def test_mg1k():
    """The chain at departures, from the law of the arrivals during one service."""
    k = np.arange(10)
    arrivals = (stats.gamma.cdf(0.9 * 1.5, k + 1) - stats.gamma.cdf(0.9 * 0.5, k + 1)) / 0.9
    chain = np.array([np.pad(arrivals, (max(i - 1, 0), 0))[:10] for i in k])
    chain[:, -1] += 1 - chain.sum(axis=1)
    empty = np.linalg.matrix_power(chain, 4096)[0, 0]
    assert solved("mg1k").measures["loss"] == near(1 - 1 / (empty + 0.9))


def test_gimc():
    """Arrivals see a geometric tail, whose ratio solves s = exp(-c mu d (1 - s))."""
    ratio = optimize.brentq(lambda s: s - math.exp(-1.2 * (1 - s)), 0, 0.99, xtol=1e-15)
    seen = solved("gimc").before("arrive").distribution("n")
    assert seen.pmf(6) / seen.pmf(5) == near(ratio)
    assert solved("gimc").measures["busy"] == near(2.5)


def test_bulk_service():
    """While the shuttle is away, the queue is geometric with the root of r**7 - 5 r + 4."""
    r = optimize.brentq(lambda r: r**7 - 5 * r + 4, 0, 0.99, xtol=1e-15)
    idle = np.cumsum(r ** np.arange(3)) / 4
    total = idle.sum() + 1 / (1 - r)
    queue = (idle @ np.arange(3) + r / (1 - r) ** 2) / total
    assert solved("bulk_service").measures == near({"queue": queue, "busy": 1 / (1 - r) / total})


def test_retry_storm():
    """Without retries, the time to a long queue is that of M/M/1. Retries bring it far sooner."""
    model = ms.example("retry_storm")
    calm = sum((1.25 ** (j + 1) - 1) / 20 for j in range(120))
    assert ms.first_passage(model, {"p": 0}, to="storm").mean() == near(calm)
    assert ms.first_passage(model, to="storm").mean() < calm / 1e6
    small = {"K": 20, "R": 30, "timeout": 0.05}
    queue = ms.simulate(model, small, seed=1, events=300_000, confidence=0.999).measures["queue"]
    assert queue.low < ms.stationary(model, small).measures["queue"] < queue.high < 1.2 * queue.low


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("mmpp_retrial", {"lambda": [1, 1, 1]}),
        ("bmap_disasters", {"Dx": np.full((3, 3), 0.1)}),
        ("bmap_disasters", {"D": np.full((4, 2, 2), 0.1)}),
    ],
)
def test_no_example_drops_a_part_of_an_array_in_silence(name, values):
    with pytest.warns(UserWarning, match=f'parameter "{next(iter(values))}"'):
        ms.first_passage(ms.example(name), values, to="n == 1")
