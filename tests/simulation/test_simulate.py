"""The simulator, against closed forms and against values computed elsewhere."""

import math
import subprocess
import sys

import pytest
from scipy import special, stats

import markovspec as ms
from conftest import EXPECTED
from markovspec.language.expressions.exact import evaluate
from markovspec.language.expressions.parser import parse
from markovspec.simulation import simulate
from markovspec.simulation.intervals import Bounds, to_wide

SURE = {"confidence": 0.999, "events": 40_000}


def model_of(variables, measures, *rules, **keys):
    return ms.Model(
        {}, variables, measures, rules={f"r{i}": r for i, r in enumerate(rules)}, **keys
    )


def queue(arrive=None, serve=None, **measures):
    arrive = {"rate": 0.5, "do": "n += 1", **(arrive or {})}
    serve = {"when": "n > 0", "do": "n -= 1", **(serve or {"rate": 1})}
    return model_of({"n": "0.."}, {"size": "n", **measures}, arrive, serve)


def close(estimate, truth, width=0.1):
    """The interval holds the truth, and is narrow enough to say something."""
    return truth in estimate and estimate.high - estimate.low <= 2 * width * truth


# Pollaczek and Khinchine; Falin and Templeton; the batch queue has rho (EX + EX²) / 2EX(1 - rho).
COVERED = {
    "M/M/1": (queue(), None, "size", 1),
    "M/D/1": (queue(serve={"after": "deterministic(1)"}), None, "size", 0.75),
    "M/G/1 retrial": (ms.example("mg1_retrial"), {"lambda": 0.5}, "orbit", 0.375 + 1),
    "batches": (
        queue({"each": "k in 1..", "rate": "0.2 * geometric(k, 0.5)", "do": "n += k"}),
        None,
        "size",
        4 / 3,
    ),
}


@pytest.mark.parametrize("name", COVERED)
def test_coverage(name):
    """Of 50 intervals at 80%, all but 1 in 200 honest samples have 32 to 47 right."""
    model, values, measure, truth = COVERED[name]
    runs = [simulate(model, values, seed=s, events=16_000, confidence=0.8) for s in range(50)]
    assert 32 <= sum(truth in run.measures[measure] for run in runs) <= 47


def test_coverage_of_the_maximum():
    """In M/M/1 at load 1/2, gambler's ruin gives P(maximum > k) = 1 / (2**(k + 1) - 1)."""
    runs = [simulate(queue(), seed=s, events=10_000, confidence=0.8, of="n") for s in range(50)]
    maxima, mean = [run.maximum for run in runs], sum(1 / (2**k - 1) for k in range(1, 60))
    assert 32 <= sum(mean in maximum.mean() for maximum in maxima) <= 47
    assert 32 <= sum(2 / 3 in maximum.cdf(1) for maximum in maxima) <= 48
    assert 32 <= sum(1 / 3 - 1 / 7 in maximum.pmf(2) for maximum in maxima) <= 48
    assert sum(1 / 2047 in maximum.sf(10) for maximum in maxima) >= 40
    assert all(0 < maximum.sf(40).high < 0.002 for maximum in maxima)


SLOW = ("mmck_retrial", "mmc")  # their runs must be long
QUICK = [c for c in EXPECTED["stationary"] if not c["values"] and c["model"] not in SLOW]


@pytest.mark.parametrize("case", QUICK, ids=lambda case: case["model"])
def test_examples(case):
    run = simulate(ms.example(case["model"]), seed=1, events=250_000, confidence=0.999)
    for name, truth in case["measures"].items():
        assert close(run.measures[name], truth, 0.35), name


@pytest.mark.parametrize("case", EXPECTED["max_level"][:2], ids=lambda case: case["model"])
def test_the_maximum_in_examples(case):
    run = simulate(ms.example(case["model"]), events=500_000, confidence=0.99, of=case["of"])
    for k, truth in case["cdf"].items():
        assert close(run.maximum.cdf(int(k)), truth, 0.5)


def test_idle_states():
    """From n = 3 until n <= 2, the queue is the same walk, two steps higher."""
    maximum = simulate(queue(), of="n", idle="n <= 2", **SURE).maximum
    assert maximum.cdf(2).value == 0
    assert close(maximum.pmf(3), 2 / 3)


@pytest.mark.parametrize(
    ("law", "transform"),
    [
        ("exponential(2)", 2 / 3),
        ("deterministic(0.7)", math.exp(-0.7)),
        ("erlang(2, 3)", stats.gamma(2, scale=1 / 3)),
        ("gamma(0.5, 2)", stats.gamma(0.5, scale=0.5)),
        ("uniform(1, 3)", stats.uniform(1, 2)),
        ("lognormal(0.2, 0.7)", stats.lognorm(0.7, scale=math.exp(0.2))),
        ("weibull(0.8, 2)", stats.weibull_min(0.8, scale=2)),
        ("pareto(3, 0.5)", stats.pareto(3, scale=0.5)),
        (stats.rayleigh(), stats.rayleigh()),
        ("hyperexponential([0.25, 0.75], [1, 3])", 0.25 / 2 + 0.75 * 3 / 4),
        ("phase_type([0.5, 0], [[-2, 1], [1, -1]])", 0.5 + 0.5 * 2 / 5),
        ({0: 0.25, 2: 0.75}, 0.25 + 0.75 * math.exp(-2)),
    ],
    ids=range(12),
)
def test_laws(law, transform):
    """A clock races a rate of 1, and wins with probability E exp(-T). Then both rest."""
    wins = transform.expect(lambda t: math.exp(-t)) if hasattr(transform, "expect") else transform
    model = model_of(
        {"s": "0..1"},
        {"racing": "s"},
        {"rate": 1, "do": "s = 1 - s"},
        {"when": "s == 1", "after": law, "do": "s = 0"},
    )
    assert close(simulate(model, **SURE).measures["racing"], (1 - wins) / (2 - wins))


@pytest.mark.parametrize(("restart", "mean"), [([], 1), (["r1"], math.e - 1)])
def test_a_clock_runs_on_unless_it_is_restarted(restart, mean):
    model = model_of(
        {"s": "0..1"},
        {"on": "s"},
        {"when": "s == 0", "rate": 1, "do": "s = 1"},
        {"when": "s == 1", "after": "deterministic(1)", "do": "s = 0"},
        {"rate": 1, "restart": restart},
    )
    assert close(simulate(model, **SURE).measures["on"], mean / (1 + mean), 0.03)


FAMILIES = [
    ("k in 1..", "True", "geometric(k, 1e-4)", "k > 10000", math.exp(-1), 1),
    ("k in 0..", "True", "poisson(k, 1e6)", "k > 1001000", stats.norm.sf(1), 1),
    ("k in 1..", "True", "positive_poisson(k, 2)", "k == 1", 2 / math.expm1(2), 1),
    ("k in 0..", "True", "binomial(k, 900, 0.5)", "k > 460", stats.binom.sf(460, 900, 0.5), 1),
    ("k in 0..", "True", "choose(k + 2, k) * 0.5**(k + 3)", "k > 2", 0.5, 1),
    ("k in 0..", "True", "3**k / factorial(k) / exp(3)", "k > 3", stats.poisson.sf(3, 3), 1),
    ("k in 1..2", "True", "1e400 * (k / 3e200)**2 * 1.8", "k == 1", 0.2, 1),
    ("k in 1..", "True", "1 / (k * (k + 1))", "k > 9", 0.1, 1),
    ("k in 1..", "True", "k**-1.5", "k > 50", special.zeta(1.5, 51), special.zeta(1.5)),
    ("k in 1..", "k % 2 == 0", "3 / 2**k", "k > 2", 0.25, 1),
    ("k in 1..", "k == 1 or k == 10**7", "0.5", "k > 1", 0.5, 1),
    ("k in 1..100, r in 1..2", "True", "0.005", "r == 1 and k > 50", 0.25, 1),
    ("r in 1..2, k in 1..10**9", "True", "0.5e-9", "r == 1 and k > 5e8", 0.25, 1),
]


@pytest.mark.parametrize(("each", "when", "rate", "event", "part", "total"), FAMILIES)
@pytest.mark.parametrize("clock", [False, True])
def test_long_families(each, when, rate, event, part, total, clock):
    """From s = 0 a member is drawn, and leads to s = 2 if `event` holds. Each stay has mean 1."""
    size = f"({rate}) / {float(total)!r}"
    timing = {"after": "deterministic(1)", "weight": size} if clock else {"rate": size}
    model = model_of(
        {"s": "0..2"},
        {"event": "s == 2"},
        {"each": each, "when": f"s == 0 and ({when})", "do": f"s = 1 + ({event})", **timing},
        {"when": "s > 0", "rate": 1, "do": "s = 0"},
    )
    run = simulate(model, events=12_000, confidence=0.9999)
    assert close(run.measures["event"], part / total / 2, 0.35)


@pytest.mark.parametrize(
    "text",
    [
        "choose(k, 3) + choose(7, k) - choose(k - 0.5 + 9, k + 9)",
        "poisson(k, 6.5) * binomial(k, 9, 0.3) + geometric(k / 2, 0.2)",
        "poisson(3, k) + positive_poisson(k - 2, 0.5)",
        "(k - 5)**2 - (k - 6)**3 + 0.5**k * k**0.5",
        "k // 3 + k % 4 + floor(sqrt(k)) * ceil(k / 7)",
        "log(k + 1) / exp(k) + factorial(k / 8) + abs(4 - k)",
        "min(k, 4) * max(k, 9) if k**2 <= 100 and not k == 3 else -k",
    ],
)
def test_bounds_hold_every_member(text):
    expr, bounds = parse(text), Bounds({}, "k")
    values = [to_wide(evaluate(expr, {"k": k})) for k in range(14)]
    for first in range(14):
        for last in range(first, 14):
            low, high = bounds.of(expr, first, last)
            assert all(low - 1e-25 <= x <= high + 1e-25 for x in values[first : last + 1])


def test_an_empty_family_and_a_guarded_division_do_nothing():
    serve = {"each": "k in 1..n", "rate": "1 / n", "when": "True"}
    assert close(simulate(queue(serve=serve), **SURE).measures["size"], 1, 0.2)


CLOCK = {"after": "deterministic(1)"}


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"rate": 1, "do": "j += 1"}, r'j=2, "j \+= 1" gives j=3, outside 0\.\.2\.\n.*"j < 2"'),
        ({"rate": 1, "do": "j = j / 2"}, "j=1, .* gives j=0.5, which is not an integer"),
        ({"rate": "1 - j"}, 'j=2, the rate "1 - j" is -1'),
        ({"rate": "1 / j"}, "j=0, the rate .* is undefined"),
        ({"when": "1 / j > 0", "rate": 1}, "j=0, the guard .* is undefined"),
        ({"each": "k in 1..", "rate": "1 / k"}, "j=0, the sum .* is infinite"),
        ({"each": "k in 1..", "rate": "2**k"}, "j=0, the sum .* is infinite"),
        ({"each": "k in 1..", "rate": "(9 - k) / 2**k"}, r"j=0, with k=\d\d+, the rate .* is -"),
        ({"each": "k in 1..", "rate": "1e-9**k", "do": "j = k // 2"}, "j=0, with k=.* outside"),
        ({"each": "k in 1..2", "weight": 0.4, **CLOCK}, "j=0, the weights sum to 0.8 "),
        (
            {"each": "k in 1..", "weight": "poisson(k, 9)", **CLOCK},
            "j=0, the weights sum to 0.9998",
        ),
    ],
    ids=range(11),
)
def test_faults_name_the_rule_and_a_state(rule, message):
    model = model_of({"j": "0..2"}, {}, rule, {"rate": 5, "do": "j = (j + 1) % 3"})
    with pytest.raises(ms.ModelError, match=f'rule "r0": from state {message}'):
        simulate(model, **SURE)


MODES = (
    {"when": "v == 0", "each": "k in 1..2", "rate": 1, "do": "v = k"},
    {"when": "v > 0", "rate": "0.2 * v", "do": "n += 1"},
    {"when": "n > 0", "rate": 1, "do": "n -= 1"},
)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (model_of({"j": "0..1"}, {}, {"after": "deterministic(0)"}), "time stands still"),
        (queue(inverse="1 / n"), 'measure "inverse": in state n=0, it is undefined'),
        (model_of({"v": "0..2"}, {}, MODES[0]), "two closed classes, one with v=1 and .* v=2"),
        (model_of({"v": "0..2", "n": "0.."}, {}, *MODES), "two closed classes"),
    ],
    ids=range(4),
)
def test_models_without_an_answer(model, message):
    with pytest.raises(ms.ModelError, match=message):
        simulate(model, **SURE)


def test_absorption():
    dying = {"rate": "n - 1", "do": "n -= 1"}
    model = model_of({"n": "1.."}, {"size": "n"}, dying, start={"n": 5})
    size = simulate(model, **SURE).measures["size"]
    assert (size.low, size.value, size.high) == (1, 1, 1)
    model.rule("birth", rate="1.2 * (n - 1)", do="n += 1")
    with pytest.raises(ms.AccuracyError):
        simulate(model, events=10_000)


@pytest.mark.parametrize(("rate", "message"), [(2, "keeps growing"), (1, "too few independent")])
def test_a_run_that_does_not_settle_is_refused(rate, message):
    with pytest.raises(ms.AccuracyError, match=message):
        simulate(queue({"rate": rate}), events=20_000)


def test_what_was_not_seen_gets_no_interval():
    run = simulate(queue(far="n > 60", excess="max(n - 60, 0)"), **SURE)
    assert 2**-61 in run.measures["far"]
    assert run.measures["excess"].high == math.inf
    assert 'The measure "far" varied too rarely' in repr(run)
    with pytest.raises(ms.AccuracyError, match="busy periods"):
        simulate(queue(), of="n", idle="n == 60", **SURE)


def test_an_infinite_variance_is_noted():
    model = model_of({"s": "0..1"}, {}, {"after": "pareto(1.9, 1)", "do": "s = 1 - s"})
    assert "no finite variance" in simulate(model, events=10_000).notes[0]


def test_the_seed_decides_the_result():
    first, again, other = (simulate(queue(), seed=s, events=10_000) for s in (1, 1, 2))
    assert first.measures == again.measures != other.measures
    assert float(first.measures["size"]) == first.measures["size"].value
    assert repr(first).split()[:5] == ["measure", "estimate", "low", "high", "size"]


@pytest.mark.parametrize(
    "options", [{"seed": -1}, {"seed": None}, {"events": 10}, {"confidence": 95}, {"idle": "n"}]
)
def test_bad_options(options):
    with pytest.raises(ms.ModelError, match=next(iter(options))):
        simulate(queue(), **options)


def test_the_work_is_bounded(monkeypatch):
    with pytest.raises(ms.LimitError):
        simulate(queue(), events=10**12)
    monkeypatch.setattr(ms.limits, "work", 10**7)
    with pytest.raises(ms.LimitError):
        simulate(queue({"each": "k in 1..60, r in 1..60", "rate": "1e-9 * k * r"}), **SURE)


def test_it_shares_no_code_with_the_solvers():
    code = "import sys, markovspec.simulation; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    used = {name.split(".")[1] for name in run.stdout.split() if name.startswith("markovspec.")}
    assert used == {"errors", "gallery", "language", "simulation", "support"}
