"""A measure's name stands for its expression, and 0/1 variables can be joined by and and or."""

from fractions import Fraction

import pytest

import markovspec as ms
from conftest import close, declare, rule


def unit(measures=None, parameters=None):
    """It fails at rate 1 and is mended at rate 4."""
    rules = {"fail": rule("working", "up = 0"), "mend": rule("4", "up = 1", "not working")}
    measures = measures or {"down": "1 - working", "working": "up == 1"}
    return ms.Model(parameters, {"up": "0..1"}, measures, start={"up": 1}, rules=rules)


def test_in_rules_measures_and_questions():
    model = unit()
    close(ms.stationary(model).measures["down"], "1/5")
    close(ms.stationary(model).mean("3 * working + down"), "13/5")
    close(ms.first_passage(model, to="not working").mean(), 1)
    close(ms.max_level(model, of="2 * down", idle="working").mean(), 2)
    close(ms.sweep(unit(parameters={"x": 1}), {"x": [2]}, of="x * down").iloc[0, 1], "2/5")
    assert ms.closed_form(model).mean("1 - down") == Fraction(4, 5)
    assert 0.2 in ms.simulate(model, events=50_000).measures["down"]
    assert model.rules["mend"]["when"] == "not working"
    assert ms.loads(model.to_toml()) == model


def test_a_parameter_a_variable_or_an_index_of_the_same_name_wins():
    rules = {"flip": rule("rate * k", "up = 1 - up", each="k in 1..2")}
    measures = {"up": "7 * up", "rate": "5", "k": "100"}
    solved = ms.stationary(ms.Model({"rate": 1}, {"up": "0..1"}, measures, rules=rules))
    close(solved.throughput("flip"), 3)
    close(solved.mean("up + k"), "201/2")
    close(solved.measures["up"], "7/2")


def test_a_circle_is_an_error():
    with pytest.raises(ms.ModelError, match="circle: working -> down -> working"):
        unit({"working": "1 - down", "down": "1 - working"})


def test_measures_cannot_double_without_end():
    doubling = {f"m{i}": f"m{i + 1} + m{i + 1}" for i in range(50)}
    with pytest.raises(ms.LimitError):
        unit(doubling | {"m50": "up", "working": "up"})


def test_or_on_switches_in_a_jump():
    rules = {
        "set": rule("1", "a = a or b"),
        "clear": rule("1", "a = 0"),
        "b": rule("1", "b = not b"),
    }
    close(ms.stationary(declare({"a": "0..1", "b": "0..1"}, rules)).mean("a"), "3/10")
    with pytest.raises(ms.ModelError, match='"a" is a number and not a condition'):
        declare({"a": "0..2", "b": "0..1"}, rules)


def test_messages_point_to_the_cause():
    with pytest.raises(ms.ModelError, match="is an object of type Generator"):
        ms.transient(unit(), times=1, start=ms.generator(unit()))
    rules = {"win": rule("1", "s = 1", "s == 0"), "lose": rule("1", "s = 2", "s == 0")}
    with pytest.raises(ms.ModelError, match="chance of ending in each, use first_passage"):
        ms.stationary(declare({"s": "0..2"}, rules))
