"""Break points, against roots that are known and against evaluation at every level."""

import math
import random

import numpy as np
import pytest

from markovspec.language.expressions import parse
from markovspec.language.expressions.arrays import values
from markovspec.large_levels import Breakpoints


def breakpoints_of(text, **columns):
    return Breakpoints("n", {k: np.array(v, dtype=float) for k, v in columns.items()}).add(
        parse(text)
    )


def every_point(shape):
    return [*shape.breakpoints().tolist(), *shape.far()]


@pytest.mark.parametrize(
    ("text", "first_level"),
    [
        ("n > 10**18", 10**18 + 1),
        ("n != 10**15 + 1", 10**15 + 1),
        ("3 * n >= 10**100", 10**100 // 3 + 1),
        ("n**2 > 2 * 10**40", math.isqrt(2 * 10**40) + 1),
        ("(n - 10**9) * (n - 10**9 - 2) < 0", 10**9 + 1),
        ("(n - 10**17)**2 <= 0", 10**17),
        ("1 / (n + 1) < 1e-30", 10**30),
        ("sqrt(n) > 10**9", 10**18 + 1),
        ("sqrt(2) * n > 10**20", math.isqrt(10**40 // 2) + 1),
        ("log(n) > 40", 235385266837019986),  # e**40 = 235385266837019985.4...
        ("0.5**n < 1e-300", 997),
        ("exp(-(n - 123456789)**2) > 0.5", 123456789),
        ("n**1.5 > 10**6 * n", 10**12 + 1),
        ("n**5 * exp(-n / 1000) < 1", 54533),
        ("factorial(n) > 10**1000", 450),
        ("(n % 2) * n > 10**14", 10**14 + 1),
    ],
)
def test_a_change_is_located_exactly(text, first_level):
    shape = breakpoints_of(text)
    assert not shape.unknown
    assert first_level in every_point(shape)
    assert max(every_point(shape)) <= first_level + 3


def test_each_state_has_its_own_last_point():
    shape = breakpoints_of("min(n + j, 5000) / 3 + (n * j > 10**18)", j=range(5000))
    assert shape.beyond(np.zeros(5000)).tolist() == [5001 - j for j in range(5000)]
    assert shape.far()[-1] == 10**18 + 1 and shape.far()[0] == 10**18 // 4999 - 1


@pytest.mark.parametrize(
    ("text", "period"),
    [
        ("n % 3 == 0", 3),
        ("floor(n / 4) + n % 6", 12),
        ("(-1)**n", 2),
        ("n**2 % 5", 5),
        ("n % 10**12", 10**12),
        ("sqrt(n) % 2", None),
        ("floor(sqrt(n)) > 3", 1),
    ],
)
def test_periods(text, period):
    assert breakpoints_of(text).period == period


def test_a_test_that_changes_for_ever_is_unknown():
    shape = breakpoints_of("floor(sqrt(n)) == sqrt(n)")
    assert "does not follow" in shape.unknown and shape.period is None


def random_expression(draw, depth):
    if not depth:
        return draw.choice(["n", "n", "(n + j)", "j", str(draw.randint(1, 60)), "0.3", "700"])
    left, right = random_expression(draw, depth - 1), random_expression(draw, depth - 1)
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} / (1 + abs({})))", "min({}, {})"]
    forms += ["sqrt(abs({}))", "log(1 + abs({}))", "(0.99**n * {})", "(n % 3 * {})", "({} // 4)"]
    return draw.choice(forms).format(left, right)


@pytest.mark.parametrize("seed", range(16))
def test_beyond_the_last_point_a_comparison_only_repeats(seed):
    draw = random.Random(seed)
    text = f"{random_expression(draw, 2)} > {random_expression(draw, 2)}"
    shape = breakpoints_of(text, j=[0, 7])
    if shape.period is None:
        return  # nothing is claimed
    levels = np.arange(3000.0)
    outcomes = values(parse(text), {"n": levels[None, :], "j": np.array([[0.0], [7.0]])})
    for row, settled in zip(
        np.broadcast_to(outcomes, (2, 3000)), shape.beyond(np.zeros(2)), strict=True
    ):
        settled_part = row[int(settled) :]
        assert (settled_part[shape.period :] == settled_part[: -shape.period]).all(), text
