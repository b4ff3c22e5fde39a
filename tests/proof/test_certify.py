"""Proved intervals against exact answers."""

import pickle
import random
from fractions import Fraction

import mpmath
import pytest

import markovspec as ms
from conftest import EXPECTED, birth_death, both, cases, clock, declare, rule
from models import named


def holds(interval, true, digits=12, slack=0):
    """`slack` is the relative error of an expected value that is rounded."""
    __tracebackhide__ = True
    true = Fraction(true)
    assert interval.low - slack * abs(true) <= true <= interval.high + slack * abs(true)
    assert interval.high - interval.low <= abs(true) / 10 ** (digits + 1) or true == 0


ROUNDED = Fraction(1, 10**10)
LONG = ({"c": 500, "K": 500, "rho": 0.95, "gamma": 0.01}, {"c": 1, "lambda": 0.9999})


@cases("stationary")
def test_the_reference_cases(case):
    model, values = ms.example(case["model"]), case["values"]
    if case["model"] == "bmap_disasters" or values.get("r") == 0.5:
        with pytest.raises(ms.AccuracyError, match="not of phase type"):
            ms.certify(model, values)
    elif values not in LONG:
        found = ms.certify(model, values)
        for name, true in case["measures"].items():
            holds(found.measures[name], true, slack=ROUNDED)


@cases("stationary_50_digits")
def test_forty_digits(case):
    found = ms.certify(ms.example(case["model"]), case["values"], digits=40)
    for name, true in case["measures"].items():
        holds(found.measures[name], true, 40, Fraction(1, 10**49))


def test_the_exact_tandem():
    case = EXPECTED["outside"][0]
    holds(ms.certify(ms.example("tandem"), digits=70).measures["jobs"], case["exact"]["jobs"], 70)


@pytest.mark.parametrize(
    ("name", "measures"),
    [
        ("slotted_retrial", {"orbit": 0.54073712061, "busy": 0.54}),
        ("erlang_servers", {"orbit": 3.7972173018, "free": 0.53085166991}),
    ],
)
def test_slots_and_copies(name, measures):
    found = ms.certify(ms.example(name))
    for question, true in measures.items():
        holds(found.mean(question), true, slack=ROUNDED)


def test_maxima_and_passages():
    for case in EXPECTED["max_level"] + EXPECTED["max_level_tail"]:
        found = ms.certify(ms.example(case["model"]), case.get("values"), of=case["of"])
        for form in ("cdf", "sf"):
            for k, true in case.get(form, {}).items():
                holds(getattr(found, form)(int(k)), true, slack=ROUNDED)
    for case in EXPECTED["first_passage"]:
        found = ms.certify(ms.example(case["model"]), case.get("values"), to=case["to"])
        holds(found.probability, 1)
        holds(found.mean(), case["mean"], slack=ROUNDED)


def test_the_gamblers_ruin():
    found = ms.certify(birth_death("1", "2"), to="n == 30", avoid="n == 0", start={"n": 3})
    holds(found.probability, Fraction(2**3 - 1, 2**30 - 1))
    with pytest.raises(ms.AccuracyError, match="mean is infinite"):
        found.mean()
    maximum = ms.certify(birth_death("1", "2"), of="n", idle="n == 0")
    holds(maximum.pmf(4), Fraction(1, 2**4 - 1) - Fraction(1, 2**5 - 1))
    assert 0 in maximum.pmf(2.5)
    holds(ms.certify(birth_death("1", "2", 3), of="n").sf(3), 0)


def random_finite(draw):
    rules = {"a": rule(draw.choice("123"), "x = (x + 1) % 4"), "b": rule("1/7", "y = (y + 1) % 3")}
    for name in "cde":
        size = draw.choice(["1e-9", "0.3", "2", "1e6"])
        rate = f"{size} * {draw.choice(['1', 'x', '(1 + x*y)', '1/(1 + y)'])}"
        do = draw.choice(["x = 0", "x = min(x + y, 3)", "y = 2 - y", "x = y; y = x % 3"])
        rules[name] = rule(rate, do, draw.choice(["x > y", "y != 1", "x + y < 4"]))
    return both({"x": "0..3", "y": "0..2"}, rules, number=Fraction)


@pytest.mark.parametrize("seed", range(4))
def test_random_finite_models(seed):
    draw = random.Random(seed)
    for _ in range(40):
        model, chain = random_finite(draw)
        found = ms.certify(model)
        for question in ("x * y - 1", "x == 3 and y == 0"):
            holds(found.mean(question), chain.mean(question))


def random_infinite(draw):
    """A model, a question, and its answer from a textbook's formula."""
    lam, theta = (Fraction(draw.randint(1, 9), 10) for _ in range(2))
    kind, p = draw.randrange(7), Fraction(draw.randint(4, 9), 10)
    arrive, serve = rule(str(lam), "n += 1"), rule("1", "n -= 1", "n > 0")
    if kind == 0:  # the M/M/1 retrial queue
        rules = {
            "arrive": rule(str(lam), "n += j; j = 1"),
            "retry": rule(f"n * {theta}", "n -= 1; j = 1", "j == 0"),
            "serve": rule("1", "j = 0", "j == 1"),
        }
        return declare({"n": "0..", "j": "0..1"}, rules), "n", lam**2 * (1 + 1 / theta) / (1 - lam)
    if kind == 1:  # geometric batches
        arrive = rule(f"{lam * p} * geometric(k, {p})", "n += k", each="k in 1..")
        question, true = "n", lam / (1 - lam) / p
    elif kind == 2:  # Pollaczek and Khinchine
        serve = clock(f"erlang({(r := draw.randint(2, 4))}, {r})", "n -= 1", "n > 0")
        question, true = "n", lam + lam**2 * (1 + Fraction(1, r)) / (2 * (1 - lam))
    elif kind == 3:  # disasters alone
        serve = rule(str(theta), "n = 0")
        question, true = "n * (n - 1)", 2 * (lam / theta) ** 2
    elif kind == 4:  # geometric removals leave a geometric law
        serve = rule(f"geometric(k, {p})", "n = max(n - k, 0)", each="k in 1..")
        question, true = "n > 2", (lam / (1 + lam * (1 - p))) ** 3
    elif kind == 5:  # infinitely many servers
        serve = rule(f"n * {theta}", "n -= 1")
        question, true = "n**2", lam / theta + (lam / theta) ** 2
    else:  # slots, with departures first
        a = lam * p
        rules = {"serve": {"when": "n > 0", "probability": str(p), "do": "n -= 1"}}
        rules["arrive"] = {"probability": str(a), "do": "n += 1"}
        model = ms.Model(None, {"n": "0.."}, rules=rules, time="discrete")
        return model, "n", a * (1 - a) / (p - a)
    return declare({"n": "0.."}, {"arrive": arrive, "serve": serve}), question, true


@pytest.mark.parametrize("seed", range(4))
def test_random_infinite_models(seed):
    draw = random.Random(seed)
    for _ in range(35):
        model, question, true = random_infinite(draw)
        holds(ms.certify(model).mean(question), true)


def test_irrational_rates_and_periods(wide):
    found = ms.certify(birth_death("sqrt(2)", "exp(1)"), digits=30)
    load = mpmath.sqrt(2) / mpmath.e
    holds(found.mean("n"), str(load / (1 - load)), 30, Fraction(1, 10**80))
    holds(found.probability("n % 2 == 0 or n > 1e3"), str(1 / (1 + load)), 30, Fraction(1, 10**80))
    alternating = ms.certify(birth_death("1", "2 + 2 * (n % 2)"))
    holds(alternating.probability("n == 0"), Fraction(7, 10))


def test_poisson_batches_that_fill_a_buffer(wide):
    rules = {
        "arrive": rule("poisson(k, 2)", "n = min(n + k, 2)", each="k in 1.."),
        "clear": rule("1", "n = 0"),
    }
    some = 1 - mpmath.exp(-2)
    true = 2 * mpmath.exp(-2) / (1 + some) ** 2
    found = ms.certify(declare({"n": "0..2"}, rules)).probability("n == 1")
    holds(found, str(true), slack=Fraction(1, 10**80))


def test_throughputs_zeros_and_rare_events():
    found = ms.certify(named("mmc_retrial"))
    holds(found.throughput("serve"), 4)
    assert 0 in found.mean("j - 4") and found.mean("j - 4").high < 1e-24
    assert found.probability("j > c") == found.mean("0")
    holds(ms.certify(birth_death("1", "2")).probability("n >= 1200"), Fraction(1, 2**1200))


def test_a_printed_value_is_judged():
    found = ms.certify(ms.example("finite_retrial"))
    assert [found.judge("Q", x) for x in ("1.6461", "1.6460", "1.6441", "1.6462")] == [
        True,
        True,
        False,
        False,
    ]
    assert found.judge("Q", "1.64609401387930") is True
    assert ms.certify(birth_death("1", "2")).judge("n", "0.9") is None  # 1 may be 0.999...
    assert "closed under the rules" in found.explain()
    assert pickle.loads(pickle.dumps(found)).measures["T"] == found.measures["T"]


@pytest.mark.parametrize(
    ("model", "keys", "reason"),
    [
        (birth_death("1", "sqrt(n)"), {}, "not a rational function"),
        (birth_death("1", "2"), {"to": "n == 0", "start": {"n": 1}}, "infinitely many"),
        (ms.example("mmc_retrial"), {"of": "n", "idle": "n == 0"}, "several idle"),
        (ms.example("gimc"), {}, "phase type"),
        (
            declare(
                {"n": "0.."},
                {
                    "a": rule("poisson(k, 0.5)", "n += k", each="k in 1.."),
                    "s": rule(1, "n -= 1", "n > 0"),
                },
            ),
            {},
            "geometric",
        ),
    ],
)
def test_out_of_scope(model, keys, reason):
    with pytest.raises(ms.AccuracyError, match=reason):
        ms.certify(model, **keys)


def test_an_unstable_model():
    with pytest.raises(ms.UnstableError):
        ms.certify(birth_death("1", "1"))


@pytest.mark.parametrize("floor", [0, 3])
def test_a_batch_that_takes_the_level_down_to_a_floor(floor):
    """Above the floor the law is geometric. Its ratio z balances the flows across a cut:
    1 = z + z / (1 - z / 2). Up to the floor all states are equally likely."""
    rules = {
        "up": rule("1", "n += 1"),
        "down": rule("1", "n -= 1", "n > 0"),
        "bulk": rule(
            "geometric(k, 1/2)", f"n = max(n - k, {floor})", f"n > {floor}", each="k in 1.."
        ),
    }
    with mpmath.workdps(40):
        ratio = (5 - mpmath.sqrt(17)) / 2
        true = str(1 / (floor + 1 / (1 - ratio)))
    found = ms.certify(declare({"n": "0.."}, rules))
    holds(found.probability("n == 0"), true, slack=Fraction(1, 10**35))


def with_feedback(weight, each="k in 0..1", do="n -= k"):
    serve = clock("exponential(4)", do, "n > 0") | {"each": each, "weight": weight}
    return declare({"n": "0.."}, {"arrive": rule("1", "n += 1"), "serve": serve})


@pytest.mark.parametrize(
    "weight", ["1/2", "1/sqrt(2) if k else 1 - 1/sqrt(2)", "(1 + (-1)**k * 0.8**n) / 2"]
)
def test_weights_that_sum_to_one(weight):
    """Each arrival is served in the end, so the completions that count have the rate 1."""
    found = ms.certify(with_feedback(weight), digits=8)
    share = weight.replace("k", "1")
    holds(found.mean(f"4 * (n > 0) * ({share})"), 1, 8)


def test_weights_that_were_rounded_to_floats_are_refused():
    with pytest.raises(ms.AccuracyError, match="do not sum to exactly 1"):
        ms.certify(with_feedback(repr(1 / 3), "k in 0..2", "n -= k > 0"))


def test_entry_probabilities_that_were_rounded_to_floats_are_scaled():
    serve = clock(f"hyperexponential({[1 / 3] * 3}, [1, 2, 3])", "n -= 1", "n > 0")
    found = ms.certify(
        declare({"n": "0.."}, {"arrive": rule("1", "n += 1"), "serve": serve}), digits=20
    )
    holds(found.probability("n > 0"), Fraction(11, 18), 20)


@pytest.mark.parametrize(
    ("rate", "reason"),
    [
        ("1 + (1 + exp(-5000) > 1)", "may be equal"),  # it is 2, but floats make it 1
        ("floor(2 - exp(-5000))", "may be whole"),  # it is 1, but floats make it 2
        ("1 if sqrt(2)**2 == 2 else 2", "may be equal"),
    ],
)
def test_a_constant_that_only_floats_decide_is_refused(rate, reason):
    with pytest.raises(ms.AccuracyError, match=reason):
        ms.certify(birth_death(rate, "3"))
    rules = {"up": rule("a", "n += 1"), "down": rule("3", "n -= 1", "n > 0")}
    with pytest.raises(ms.AccuracyError, match=reason):
        ms.certify(declare({"n": "0.."}, rules, {"a": rate}))
    with pytest.raises(ms.AccuracyError, match=reason):
        ms.certify(birth_death("1", "2")).mean(rate)


def test_constants_that_balls_decide():
    found = ms.certify(
        birth_death("sqrt(1/9) * floor(pi()) + log(1)", "2 if exp(1) > 2.7 else 1/0")
    )
    holds(found.mean("n"), 1)


def test_a_measure_that_is_named_like_another_question():
    rules = birth_death("1", "2").rules
    found = ms.certify(
        ms.Model(None, {"n": "0.."}, {"throughput(arrive)": "7", "n + 1": "8"}, rules=rules)
    )
    holds(found.measures["throughput(arrive)"], 7)
    holds(found.throughput("arrive"), 1)
    holds(found.mean("n+1"), 2)
