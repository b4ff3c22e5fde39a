"""What the tests share."""

import json
import re
from fractions import Fraction
from pathlib import Path

import mpmath
import pytest
import sympy

import brute
import markovspec as ms

EXPECTED = json.loads((Path(__file__).parent / "data" / "expected.json").read_text())
HARD_MODELS = Path(__file__).parents[1] / "benchmarks" / "models"


def pytest_addoption(parser):
    parser.addoption(
        "--long",
        type=int,
        nargs="?",
        const=1,
        default=0,
        metavar="SEEDS",
        help="run the full product of tests/grid, with so many seeds",
    )


def load(name):
    return ms.load(HARD_MODELS / f"{name}.toml")


def cases(kind):
    """Run a test for each case of one kind in expected.json."""
    return pytest.mark.parametrize("case", EXPECTED[kind], ids=lambda case: case["model"])


def rule(rate, do, when=None, **others):
    return {"rate": rate, "do": do} | ({"when": when} if when else {}) | others


def clock(after, do, when=None, **others):
    return {"after": after, "do": do} | ({"when": when} if when else {}) | others


def declare(variables, rules, parameters=None, start=None):
    return ms.Model(parameters, variables, rules=rules, start=start)


def both(variables, rules, parameters=None, start=None, **options):
    """A model, and the brute-force chain of the same declaration."""
    chain = brute.from_rules(variables, rules, parameters, start, **options)
    return declare(variables, rules, parameters, start), chain


def birth_death(up, down, last=""):
    rules = {
        "arrive": rule(up, "n += 1", f"n < {last}" if last else None),
        "serve": rule(down, "n -= 1", "n > 0"),
    }
    return declare({"n": f"0..{last}"}, rules)


def close(found, true, tolerance=1e-10):
    """Assert a relative error. A string is a decimal or a ratio, and is read exactly."""
    __tracebackhide__ = True
    error = brute.error(found, Fraction(true) if isinstance(true, str) else true)
    assert error <= tolerance, f"{found} is not {true}: the relative error is {error:.2g}"


@pytest.fixture
def wide():
    """Digits to spare for expected values."""
    with mpmath.workdps(90):
        yield


@pytest.fixture
def limit(monkeypatch):
    """Set a field of `markovspec.limits` for one test."""
    return lambda name, value: monkeypatch.setattr(ms.limits, name, value)


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    """Work in an empty folder."""
    monkeypatch.chdir(tmp_path)


def formula(text):
    """Read with plain symbols for all names, `lambda` among them."""
    names = {f"_{word}": sympy.Symbol(word) for word in re.findall(r"[a-z]\w*", text)}
    return True if text == "True" else sympy.sympify(re.sub(r"\b(?=[a-z])", "_", text), names)
