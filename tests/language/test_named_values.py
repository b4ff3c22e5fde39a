"""Variables whose values have names."""

import pytest

import markovspec as ms
from conftest import close, rule

SWITCH = {"flip": rule("1 + (s == on)", "s = off if s == on else on")}


def test_names_are_numbers_everywhere():
    model = ms.Model(
        {"first": "on"},
        {"s": ["off", "on"]},
        {"lit": "s == on"},
        rules=SWITCH,
        start={"s": "first"},
    )
    close(ms.stationary(model).measures["lit"], 1 / 3)
    close(ms.stationary(model).probability("s == 0"), 2 / 3)
    close(ms.first_passage(model, to="s == off").mean(), 0.5)
    close(ms.first_passage(model, to="s == on", start={"s": "off"}).mean(), 1)
    assert model.variables == {"s": ["off", "on"]}
    assert ms.loads(model.to_toml()) == model
    assert "s == on" in model.to_toml()


def test_states_print_by_name():
    model = ms.example("unreliable_retrial")
    assert str(ms.generator(model).states(0)[2]) == "{'n': 0, 's': broken}"
    assert ms.generator(model).states(0)[2] == {"n": 0, "s": 2}
    model.rule("wrong", when="s == broken", rate=1, do="s += 1")
    with pytest.raises(ms.ModelError, match="from state n=0, s=broken"):
        ms.stationary(model)


def test_lists_may_share_a_name_at_one_place():
    model = ms.Model(variables={"s": ["off", "on"], "t": ["off", "slow", "fast"]}, rules=SWITCH)
    assert ms.stationary(model).probability("t == off") == 1


@pytest.mark.parametrize(
    "keys",
    [
        {"variables": {"s": ["off", "on"], "t": ["on", "off"]}},
        {"variables": {"s": ["off", "off"]}},
        {"variables": {"s": ["off", "s"]}},
        {"variables": {"s": ["off", "not"]}},
        {"variables": {"s": []}},
        {"variables": {"s": ["off", "on"]}, "parameters": {"on": 1}},
        {"variables": {"s": ["off", "on"]}, "measures": {"on": "s"}},
        {"variables": {"s": ["off", "on"]}, "rules": {"go": rule(1, "s = on", each="on in 0..1")}},
    ],
)
def test_names_that_are_taken_or_unfit(keys):
    with pytest.raises(ms.ModelError, match=r"[Rr]ename|name"):
        ms.Model(**keys)
