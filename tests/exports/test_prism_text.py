"""What PRISM itself demands of a model file, and Storm does not. The text is read here."""

import itertools
import math
import re

import numpy as np
import pytest

import markovspec as ms
from conftest import declare, rule

TOKEN = re.compile(r"\d+\.\d+(?:e[-+]?\d+)?|\w+|<=|>=|!=|\S")
LEVELS = ["|", "&", "< <= > >= = !=", "+ -", "* /"]
SPELLING = {"|": "or", "&": "and", "=": "==", "true": "True", "false": "False"}


def int32(value):
    assert not isinstance(value, int) or abs(value) < 2**31, "an integer overflows"
    return value


def python(text):
    """A PRISM expression as Python code that checks each integer result."""
    tokens = [*TOKEN.findall(text), ""][::-1]

    def choice():
        test = binary(0)
        if tokens[-1] != "?":
            return test
        _, yes, _, no = tokens.pop(), choice(), tokens.pop(), choice()
        return f"({yes} if {test} else {no})"

    def binary(level):
        if level == len(LEVELS):
            return atom()
        code = binary(level + 1)
        while tokens[-1] in LEVELS[level].split():
            sign = tokens.pop()
            code = f"int32({code} {SPELLING.get(sign, sign)} {binary(level + 1)})"
        return code

    def atom():
        token = tokens.pop()
        if token in "-!":
            return f"({'-' if token == '-' else 'not '}{atom()})"
        if token != "(" and tokens[-1] != "(":
            return SPELLING.get(token, token)
        name = "" if token == "(" else token + tokens.pop()[:0]
        parts = [choice()]
        while tokens.pop() == ",":
            parts.append(choice())
        return f"{name}({', '.join(parts)})"

    return compile(choice(), text[:30], "eval")


def check(model, path, values=None, levels=None):
    """Hold each command and reward to PRISM's rules over the whole box. Returns the long-run
    rewards of the chain that the text describes, and the text."""
    ms.export(model, path / "m.prism", values, levels=levels)
    text = (path / "m.prism").read_text()
    variables = re.findall(r"(\w+) : \[(-?\d+)\.\.(-?\d+)\] init (-?\d+)", text)
    formulas = {name: python(body) for name, body in re.findall(r"formula (\w+) = (.*);", text)}
    rewards = re.findall(r'rewards "(\w+)"\n  (\w+) : (.*);', text)
    commands = []
    for guard, body in re.findall(r"\[\w*\] (.*) -> (.*);", text):
        found = re.findall(r"(.*?) : (true|\(\w+' = .*?\))(?: \+ (?=[^']* : \(\w+')|$)", body)
        updates = [re.findall(r"\((\w+)' = (.*?)\)(?: & (?=\(\w+')|$)", do) for _, do in found]
        updates = [{name: python(value) for name, value in own} for own in updates]
        commands.append((python(guard), [python(rate) for rate, _ in found], updates))
    names = [name for name, *_ in variables]
    box = list(itertools.product(*(range(int(a), int(b) + 1) for _, a, b, _ in variables)))
    index, rates = {state: i for i, state in enumerate(box)}, np.zeros((len(box), len(box)))
    gains = {name: np.zeros(len(box)) for name, _, _ in rewards}
    for state in box:
        scope = {"int32": int32, "floor": math.floor, "mod": lambda a, b: a % b}
        scope |= dict(zip(names, state, strict=True))
        scope |= {name: eval(code, scope) for name, code in formulas.items()}
        for guard, own, updates in commands:
            for rate, update in zip(own, updates, strict=True) if eval(guard, scope) else ():
                target = tuple(eval(update[n], scope) if n in update else scope[n] for n in names)
                assert target in index, f"an update leaves the ranges from {state}"
                assert 1e-15 < eval(rate, scope) < math.inf
                rates[index[state], index[target]] += eval(rate, scope)
        for name, guard, body in rewards:
            gains[name][index[state]] = eval(python(guard), scope) and eval(python(body), scope)
    assert all((gain >= 0).all() for gain in gains.values())
    steps = rates - np.diag(rates.sum(axis=1))
    steps = np.eye(len(box)) + steps / (1.1 * rates.sum(axis=1).max())
    for _ in range(25):
        steps = steps @ steps
    weights = steps[index[tuple(int(first) for *_, first in variables)]]
    return {name: weights @ gain for name, gain in gains.items()}, text


@pytest.mark.parametrize(
    ("name", "values", "levels"),
    [("map_ph_retrial", {"mu1": 8, "mu2": 4}, 14), ("batch_negative", {"mu": 2}, 50)],
)
def test_examples(tmp_path, name, values, levels):
    found, _ = check(ms.example(name), tmp_path, values, levels)
    assert found == pytest.approx(ms.stationary(ms.example(name), values).measures, rel=1e-5)


def test_a_closed_network_and_a_negative_measure(tmp_path):
    rules = {"go": rule("1", "a -= 1; b += 1", "a > 0"), "back": rule("1", "a += 1; b -= 1", "b")}
    measures = {"spare": "3 - a - b + a", "lead": "a - 2"}
    model = ms.Model({}, {"a": "0..3", "b": "0..3"}, measures, start={"a": 3}, rules=rules)
    found, _ = check(model, tmp_path)  # its four states are equally likely
    assert found == pytest.approx({"spare": 1.5, "lead_plus": 0.25, "lead_minus": 0.75})


def test_keywords_and_a_product_that_overflows_on_its_way(tmp_path):
    words = ["minmax", "maxmin", "Pminmin", "Rmaxmax"]
    measures = {"Pmaxmin": "minmax * 100000 * 100000 * (minmax - 1) + 1"}
    rules = {"Rminmax": rule("1", "minmax = 1 - minmax")}
    model = ms.Model({}, dict.fromkeys(words, "0..1"), measures, rules=rules)
    found, text = check(model, tmp_path)
    assert found == pytest.approx({"Pmaxmin_": 1})
    assert not re.search(r"\b[PR]?(min|max){2}\b", re.sub("//.*", "", text))


def test_a_tiny_rate_that_matters_stays_with_a_warning(tmp_path):
    rules = {"on": rule("1e-18", "v = 1", "v == 0"), "off": rule("3e-18", "v = 0", "v == 1")}
    ms.export(declare({"v": "0..1"}, rules), tmp_path / "m.prism")
    text = (tmp_path / "m.prism").read_text()
    assert "1.0e-18 :" in text
    assert '"on" has rates near or under 1e-15: run with -explicit' in text
