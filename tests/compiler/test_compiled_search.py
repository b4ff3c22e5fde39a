"""The compiled search for states must give the chain that the search in arrays gives."""

import math

import numpy as np
import pytest

import markovspec as ms
from conftest import declare, rule
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.driver import compile_model
from markovspec.compiler.states import compiled_search, lookups, search
from markovspec.solvers.method import Unsuitable

RING = {
    "in": rule(1, "a += 1", "a + b + c < 6"),
    "on": rule("2 * a / (a + b + c)", "a -= 1; b += 1", "a > 0"),
    "swap": rule("max(b - 2 * c, 0)", "b = c; c = b"),
    "out": rule("1 + min(a, b, c)", "c = c // 2", "c > a or b == 3 or a == 1"),
    "drain": rule(0.5, "b -= 1", "b > 0"),
}
OPEN = {
    "batch": {"each": "k in 1..3", "rate": "k / 9", "do": "a += k", "when": "k != b"},
    "move": rule("a", "a -= 1; b += 1; j = -j"),
    "end": {"after": "erlang(2, 9)", "do": "b -= 1", "when": "b > 0"},
}
MODELS = {
    "closed": (dict.fromkeys("abc", "0..6"), RING, (math.inf,) * 3),
    "open": ({"a": "0..", "j": "-1..1", "b": "0.."}, OPEN, (19, math.inf, 15)),
}


@pytest.mark.parametrize("small_table", [1, 1024])
@pytest.mark.parametrize("name", MODELS)
def test_both_searches_give_one_chain(name, small_table, monkeypatch):
    monkeypatch.setattr(lookups, "_SMALL_TABLE", small_table)
    variables, rules, caps = MODELS[name]
    instance = compile_model(declare(variables, rules), None).instance
    expected = search.explore(instance, TruncationSettings(caps=caps))
    high = expected.states[: expected.inside].max(axis=0)
    found = compiled_search.compiled_chain(instance, high)
    assert found.inside == expected.inside
    assert np.array_equal(found.states, expected.states)
    assert np.array_equal(found.rule, expected.rule)
    for field in ("source", "target", "rate"):
        assert np.array_equal(getattr(found.graph, field), getattr(expected.graph, field))


@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        (rule(1, "a += 2", "a == 5"), "outside 0..6"),
        (rule(1, "a = a / 2", "a == 3"), "not an integer"),
        (rule("1 - b", "a = 0"), "is -1"),
        (rule("1 / (b - 2) ** 2", "a = 0"), "undefined"),
        (rule(1, "a = 0", "1 / (b - 2) > 0"), "undefined"),
        ({"after": "erlang(2, 1)", "each": "k in 0..1", "weight": 0.4, "do": "a = k"}, "sum to"),
    ],
)
def test_a_fault_is_left_to_the_search_that_words_it(faulty, message, monkeypatch):
    monkeypatch.setattr(search, "COMPILED_FROM", 0)
    model = declare(dict.fromkeys("abc", "0..6"), RING | {"faulty": faulty})
    with pytest.raises(Unsuitable):
        compiled_search.compiled_chain(compile_model(model, None).instance, np.full(3, 6))
    with pytest.raises(ms.ModelError, match=message):
        ms.stationary(model)


def test_too_many_states_are_refused_during_the_search(monkeypatch):
    monkeypatch.setattr(ms.limits, "states", 500)
    names = [f"x{i}" for i in range(50)]
    flips = {name: rule(1, f"{name} = 1 - {name}") for name in names}
    with pytest.raises(ms.LimitError, match="found so far"):
        ms.stationary(declare(dict.fromkeys(names, "0..1"), flips))
