"""A model whose phase-type clocks are written as rates has the same answers."""

from dataclasses import replace

import pytest

import markovspec as ms
from conftest import clock, close, declare, rule
from markovspec.compiler.driver import compile_model
from markovspec.compiler.reductions.phase_type import expand_phases
from markovspec.language.declaration import Rule, declaration_of
from markovspec.language.writer import write_toml

MODELS = {
    "two clocks in turn": {
        "arrive": rule("0.3 * geometric(k, 0.7)", "n += k", each="k in 1.."),
        "serve": clock(
            "hyperexponential([0.3, 0.7], [1, 4])", "n -= 1; v = n == 1", "n > 0 and v == 0"
        ),
        "rest": clock("phase_type([0.5, 0.5], [[-2, 1], [0.5, -3]])", "v = n == 0", "v == 1"),
    },
    "restart and outcomes": {
        "arrive": rule(0.3, "n += 1"),
        "fail": rule(0.2, "v = 1 - v", restart="serve"),
        "serve": clock(
            "erlang(3, 4)", "n -= k", "k <= n and n > 0", each="k in 0..1", weight="0.2 + 0.6 * k"
        ),
    },
    "a clock that is dropped": {
        "arrive": clock("hyperexponential([0.5, 0.5], [1, 3])", "n += 1", "v == 0"),
        "switch": rule(1, "v = 1 - v"),
        "serve": rule("n", "n -= 1"),
    },
}


@pytest.mark.parametrize("name", MODELS)
def test_phases_as_variables(name):
    model = declare({"n": "0..", "v": "0..1"}, MODELS[name])
    generator = compile_model(model, None)
    declared = expand_phases(generator)
    rules = [Rule(f"r{i}", r.when, r.rate, r.do, r.each) for i, r in enumerate(declared.rules)]
    assert not any(r.after for r in declared.rules)
    added = {"parameters": declared.parameters, "variables": declared.variables}
    written = replace(declaration_of(model), rules=tuple(rules), start=declared.start, **added)
    reduced = ms.loads(write_toml(written))
    ours, theirs = ms.stationary(reduced), ms.stationary(model)
    close(ours.mean("n * n + v"), theirs.mean("n * n + v"))
    for own in model.rules:
        total = sum(ours.throughput(f"r{i}") for i, r in enumerate(declared.rules) if r.name == own)
        close(total, theirs.throughput(own))
