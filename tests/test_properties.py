"""Random rule sets: against a chain solved exactly, and under changes that must not matter."""

import re
from fractions import Fraction

import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import brute
import brute_clocks
import markovspec as ms
from conftest import both, close, declare, rule

QUESTIONS = ("a", "a * b + c", "a + b == 0", "b > c")
seeded = settings(
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


@st.composite
def rules(draw, tops):
    x, y = draw(st.permutations("abc"))[:2]
    rate = f"{draw(st.integers(1, 9))}e{draw(st.integers(-6, 6))}"
    rate += draw(st.sampled_from(["", "", f" * {x}", f" * (1 + {y})**2", f" / (1 + {x})"]))
    top, fits = tops[x], f"{x} < {tops[x]}"
    drawn = draw(
        st.sampled_from(
            [
                rule(rate, f"{x} += 1", fits),
                rule(rate, f"{x} = ({x} + 1) % {top + 1}"),
                rule(rate, f"{x} -= 1", f"{x} > 0"),
                rule(rate, f"{x} += 1; {y} -= 1", f"{fits} and {y} > 0"),
                rule(rate, f"{x} = 0"),
                rule(rate, f"{x} = min({y}, {top}); {y} = {y} // 2"),
                rule(f"{rate} / k", f"{x} = min({x} + k, {top})", each="k in 1..3"),
                rule(f"{rate} * binomial(k, {x}, 1/3)", f"{x} -= k", each=f"k in 0..{x}"),
            ]
        )
    )
    guard = draw(st.sampled_from(["", "", "", f"{y} > 0", f"{x} != {y}", f"({x} + {y}) % 2 == 0"]))
    when = " and ".join(filter(None, [drawn.get("when"), guard]))
    return drawn | ({"when": when} if when else {})


@st.composite
def declarations(draw):
    """Variables and rules. Two rules keep most of the chains from being trivial."""
    tops = {"a": draw(st.integers(2, 4)), "b": draw(st.integers(1, 2)), "c": 1}
    listed = [
        rule(f"1e{draw(st.integers(-6, 6))}", f"{x} = ({x} + 1) % {tops[x] + 1}", when)
        for x, when in (("a", None), ("b", "a > 0"))
    ]
    listed += draw(st.lists(rules(tops), min_size=2, max_size=6))
    return {x: f"0..{top}" for x, top in tops.items()}, {f"r{i}": r for i, r in enumerate(listed)}


def solved(declaration):
    """The exact means of the questions. Chains with several closed classes are passed over."""
    chain = brute.from_rules(*declaration, number=Fraction)
    try:
        return [chain.mean(question) for question in QUESTIONS]
    except brute.SeveralClasses:
        assume(False)


def check(model, means, questions=QUESTIONS):
    result = ms.stationary(model)
    for question, true in zip(questions, means, strict=True):
        close(result.mean(question), true, 1e-12 if true else 0)


@seeded
@given(declarations())
def test_stationary_results(declaration):
    model, chain = both(*declaration, number=Fraction)
    try:
        means = [chain.mean(question) for question in QUESTIONS]
    except brute.SeveralClasses:
        with pytest.raises(ms.ModelError, match="closed"):
            ms.stationary(model)
        return
    check(model, means)
    exact, precise = ms.stationary(model, exact=True), ms.stationary(model, digits=30)
    assert [exact.mean(question) for question in QUESTIONS] == means
    assert exact.throughput("r2") == chain.throughput("r2")
    close(precise.mean(QUESTIONS[1]), means[1], 1e-30)


@seeded
@given(declarations(), st.sampled_from(["False", "b > a", "c == 1"]))
def test_passages(declaration, avoid):
    model, chain = both(*declaration, number=Fraction)
    found = ms.first_passage(model, to="a + b >= 3", avoid=avoid)
    chance, *moments = chain.passage("a + b >= 3", avoid, 2)
    close(found.probability, chance, 1e-12 if chance else 0)
    for order, moment in enumerate(moments if chance else (), 1):
        close(found.moment(order, conditional=True), moment / chance, 1e-12)


@seeded
@given(declarations(), st.sampled_from(["a", "a + b", "2 * b - a + c"]))
def test_maxima(declaration, of):
    model, chain = both(*declaration, number=Fraction)
    assume(chain.maximum(of, 99)[0] == 1)
    found = ms.max_level(model, of=of)
    for k in (0, 2, 3):
        for value, true in zip((found.cdf(k), found.sf(k)), chain.maximum(of, k), strict=True):
            close(value, true, 1e-12 if true else 0)


@seeded
@given(declarations(), st.permutations(["lambda", "gamma", "E", "N", "λ"]), st.data())
def test_names_and_order_do_not_matter(declaration, new, data):
    def renamed(text):
        return re.sub(r"\b[abck]\b", lambda match: new["abck".index(match[0])], text)

    variables, listed = (data.draw(st.permutations(list(part.items()))) for part in declaration)
    model = declare(
        {renamed(name): ends for name, ends in variables},
        {name: {key: renamed(text) for key, text in keys.items()} for name, keys in listed},
    )
    check(model, solved(declaration), [renamed(question) for question in QUESTIONS])


@seeded
@given(declarations(), st.booleans())
def test_a_rule_can_be_split(declaration, by_guard):
    variables, listed = declaration
    whole, parts = listed["r2"], {}
    for name, guard, share in (("r2", "a < 2", "0.3"), ("rest", "a >= 2", "0.7")):
        guarded = {"when": f"{whole.get('when', 'true')} and {guard}"}
        parts[name] = whole | (guarded if by_guard else {"rate": f"{share} * {whole['rate']}"})
    check(declare(variables, listed | parts), solved(declaration))


@seeded
@given(declarations(), st.sampled_from(["1e-200", "1/3", "1e200"]))
def test_time_can_be_rescaled(declaration, factor):
    variables, listed = declaration
    faster = {name: keys | {"rate": f"{factor} * {keys['rate']}"} for name, keys in listed.items()}
    check(declare(variables, faster), solved(declaration))
    true = brute.from_rules(*declaration, number=Fraction).passage("a == 2", order=1)
    if true[0] == 1:
        found = ms.first_passage(declare(variables, faster), to="a == 2").mean()
        close(found, true[1] / Fraction(factor), 1e-12)


@seeded
@given(declarations(), st.sampled_from(["a", "c", "a + b + c", "b - 2 * a", "a * b", "0"]))
def test_any_level_will_do(declaration, level):
    variables, listed = declaration
    check(ms.Model(variables=variables, rules=listed, level=level), solved(declaration))


@seeded
@given(declarations())
def test_a_file_keeps_the_model(declaration):
    model = declare(*declaration)
    assert ms.loads(model.to_toml()) == model


@st.composite
def with_clocks(draw, slotted):
    """As `declarations`, with named values, and with clocks that use all their keys."""
    variables, listed = {"a": "0..2", "b": "0..1"}, {}
    jumps = ["a = (a + 1) % 3", "b = 1 - b", "a = max(a - 1, 0)", "a = 0", "a = 2 - a; b = a > 0"]
    laws = ["erlang(2, 3)", "hyperexponential([0.25, 0.75], [1, 5])", "erlang(1 + b, 1 + a)"]
    laws = (
        ["deterministic(2)", "discrete([1, 3], [0.5, 0.5])", "deterministic(1 + a)"]
        if slotted
        else laws
    )
    tests, timed = st.sampled_from(["a > 0", "b == 1", "a != b", "a < 2"]), draw(st.integers(1, 2))
    for number in range(2 + timed):
        keys = {"do": jumps[number] if number < 2 else draw(st.sampled_from(jumps))}
        if number < 2:
            keys["probability" if slotted else "rate"] = f"0.{draw(st.integers(1, 9))}"
        else:
            keys["after"] = draw(st.sampled_from(laws))
            optional = {"when": tests, "pause": tests}
            optional |= {} if slotted else {"copies": st.sampled_from(["a", "2 - a", "a + b"])}
            keys |= draw(st.fixed_dictionaries({}, optional=optional))
        listed[f"r{number}"] = keys | ({"restart": ["r2"]} if draw(st.integers(0, 5)) == 5 else {})
    return variables, dict(draw(st.permutations(list(listed.items()))))


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@settings(seeded, max_examples=60)
@given(st.data())
def test_the_whole_language(time, data):
    variables, listed = data.draw(with_clocks(time == "discrete"))
    chain = brute_clocks.from_rules(variables, listed, slotted=time == "discrete")
    assume(len(chain.states) < 400)
    named = {
        name: {
            key: x.replace("b == 1", "b == on") if key in ("when", "pause") else x
            for key, x in keys.items()
        }
        for name, keys in listed.items()
    }
    model = ms.Model(variables=variables | {"b": ["off", "on"]}, rules=named, time=time)
    assert ms.loads(model.to_toml()) == model
    result = ms.stationary(model)
    close(result.mean("a * a + b"), chain.mean("a * a + b"))
    close(result.throughput("r2"), brute_clocks.firings(chain, "r2"))


@pytest.mark.parametrize("level", [None, "n", "n + j", "2 * n + j"])
@pytest.mark.parametrize("factor", ["1e-30", "1e30"])
def test_level_and_time_scale_of_an_infinite_model(level, factor):
    known = ms.example("mmc_retrial")
    scaled = {k: keys | {"rate": f"{factor} * {keys['rate']}"} for k, keys in known.rules.items()}
    model = ms.Model(known.parameters, {"j": "0..c", "n": "0.."}, rules=scaled, level=level)
    close(ms.stationary(model).mean("n"), "8.131977866598857")
