"""New parameter values reuse the structure of earlier ones only where it is the same."""

import subprocess
import sys

import pytest

import markovspec as ms
from markovspec.compiler.levels import state_space as space


def retrial():
    model = ms.Model(
        parameters={"lambda": 1, "mu": 2, "theta": 1, "shift": 0, "scale": [1, 1]},
        variables={"n": "0..", "j": "0..1"},
    )
    model.rule("arrive", rate="lambda * scale[j]", do="j = 1; n += j")
    model.rule("serve", rate="j * mu", do="j -= 1")
    model.rule("retry", when="j == 0", rate="n * (theta + shift)", do="n -= 1; j += 1")
    return model


def orbit(arrivals, service, retrials):
    load = arrivals / service
    return load * (arrivals / retrials + load) / (1 - load)


def test_new_rates_repeat_no_search(monkeypatch):
    model = retrial()
    ms.stationary(model)
    monkeypatch.setattr(space, "_search", None)
    for arrivals, service, retrials in [(0.3, 7, 0.01), (5, 5.5, 40)]:
        found = ms.stationary(model, {"lambda": arrivals, "mu": service, "theta": retrials})
        assert found.mean("n") == pytest.approx(orbit(arrivals, service, retrials), rel=1e-10)
    found = ms.stationary(model, {"scale": [1.5, 1.5]})
    assert found.mean("n") == pytest.approx(orbit(1.5, 2, 1), rel=1e-10)


def test_values_that_change_the_structure():
    model = retrial()
    ms.stationary(model)
    loss = ms.stationary(model, {"scale": [1, 0]})
    assert (loss.mean("n"), loss.mean("j")) == (0, pytest.approx(1 / 3, rel=1e-13))
    for values in ({"theta": 0}, {"lambda": 2}):
        with pytest.raises(ms.UnstableError):
            ms.stationary(model, values)
    for values in ({"shift": -2}, {"scale": [1, -1]}, {"mu": -1}):
        with pytest.raises(ms.ModelError, match="from state"):
            ms.stationary(model, values)
    assert ms.stationary(model).mean("n") == pytest.approx(orbit(1, 2, 1), rel=1e-10)


def test_a_lower_limit_applies_to_a_known_model(monkeypatch):
    ms.stationary(retrial())
    monkeypatch.setattr(ms.limits, "phases", 1)
    with pytest.raises(ms.LimitError, match="phases"):
        ms.stationary(retrial())


def run(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_small_solve_loads_nothing_heavy():
    program = """
import sys, markovspec as ms
ms.stationary(ms.example("mmck_retrial")).measures
print([name for name in ("numba", "sympy", "pandas", "scipy") if name in sys.modules])
"""
    assert run(program).strip() == "[]"
