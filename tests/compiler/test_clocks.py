"""Rules that fire after a generally distributed time."""

import math
from fractions import Fraction

import mpmath
import pytest
import scipy.stats

import brute
import markovspec as ms
from conftest import both, clock, close, declare, rule

QUEUE = {"n": "0.."}
HALF = mpmath.mpf(0.5)
# The first two moments of each law.
LAWS = {
    "exponential(2)": lambda: (HALF, HALF),
    "deterministic(1)": lambda: (1, 1),
    "erlang(4, 4)": lambda: (1, 1.25),
    "gamma(0.5, 1)": lambda: (HALF, 0.75),
    "uniform(0.5, 1.5)": lambda: (1, mpmath.mpf(13) / 12),
    "hyperexponential([0.25, 0.75], [0.5, 2])": lambda: (0.875, 2.375),
    "phase_type([0.5, 0.25], [[-2, 1], [0, -1]])": lambda: (0.75, 1.5),
    "lognormal(-0.5, 0.25)": lambda: (mpmath.exp(-0.46875), mpmath.exp(-0.875)),
    "weibull(1.5, 1)": lambda: [mpmath.gamma(1 + k / mpmath.mpf(1.5)) for k in (1, 2)],
    "pareto(25, 0.5)": lambda: (mpmath.mpf(25) / 48, mpmath.mpf(25) / 92),
    "discrete([0, 0.5, 2], [0.25, 0.5, 0.25])": lambda: (0.75, 1.125),
}


def mg1(law, arrivals="0.5"):
    rules = {"arrive": rule(arrivals, "n += 1"), "serve": clock(law, "n -= 1", "n > 0")}
    return declare(QUEUE, rules)


def retrial(law):
    rules = ms.example("mg1_retrial").rules | {"serve": clock(law, "j = 0", "j == 1")}
    return declare({"n": "0..", "j": "0..1"}, rules, {"lambda": 0.25, "theta": 2})


def orbit(first, second):
    load = mpmath.mpf(first) / 4
    return second / (32 * (1 - load)) + load / (8 * (1 - load))


@pytest.mark.parametrize("digits", [None, 18])
@pytest.mark.parametrize("law", LAWS)
def test_the_mean_orbit(law, digits, wide):
    found = ms.stationary(retrial(law), digits=digits).mean("n")
    close(found, orbit(*LAWS[law]()), 1e-18 if digits else 1e-10)


@pytest.mark.parametrize(
    ("law", "moments"),
    [
        (scipy.stats.beta(2, 3), (0.4, 0.2)),
        (scipy.stats.gamma(2, loc=0.5, scale=0.25), (1, 1.125)),
        (scipy.stats.invgauss(1), (1, 2)),
        ({0.5: 0.75, 2: 0.25}, (0.875, 1.1875)),
        ([0.5, 0.5, 1, 2], (1, 1.375)),
    ],
    ids=["beta", "shifted gamma", "inverse Gaussian", "table", "sample"],
)
def test_laws_from_python(law, moments):
    close(ms.stationary(retrial(law)).mean("n"), orbit(*moments))


def test_a_scipy_law_has_no_more_digits():
    with pytest.raises(ms.ModelError, match="floats only"):
        ms.stationary(retrial(scipy.stats.beta(2, 3)), digits=30)


@pytest.mark.parametrize("digits", [None, 50])
def test_m_d_1(digits, wide):
    result, tolerance = ms.stationary(mg1("deterministic(1)"), digits=digits), 10 ** -(digits or 10)
    assert result.report.structure == "M/G/1 type"
    close(result.mean("n"), "3/4", tolerance)
    second = HALF * (mpmath.e - 1.5 * mpmath.exp(HALF))
    for view in (result, result.before("arrive"), result.after("serve")):
        close(view.probability("n == 1"), HALF * mpmath.expm1(HALF), tolerance)
        close(view.probability("n == 2"), second, tolerance)
    close(result.throughput("serve"), HALF, tolerance)


@pytest.mark.parametrize("arrivals", ["1/2", "1", "4"])
def test_the_loss_of_m_g_1_k(arrivals):
    """From the chain at departures: a gamma(2, 2) time sees a negative binomial count."""
    load, room = Fraction(arrivals), 6
    seen = [(k + 1) * (2 / (2 + load)) ** 2 * (load / (2 + load)) ** k for k in range(room)]
    left = [Fraction(1)]
    for k in range(room - 1):
        inflow = seen[k] + sum(left[i] * seen[k + 1 - i] for i in range(1, k + 1))
        left.append((left[k] - inflow) / seen[0])
    rules = {
        "arrive": rule(arrivals, "n += 1", "n < 6"),
        "serve": clock("gamma(2, 2)", "n -= 1", "n > 0"),
    }
    result = ms.stationary(declare({"n": "0..6"}, rules), digits=30)
    close(result.probability("n == 6"), 1 - 1 / (1 / sum(left) + load), 1e-30)
    close(result.after("serve").probability("n == 3"), left[3] / sum(left), 1e-30)


@pytest.mark.parametrize("digits", [None, 20])
@pytest.mark.parametrize(
    ("law", "transform"),
    [
        ("deterministic(2)", lambda s: mpmath.exp(-2 * s)),
        ("uniform(1, 3)", lambda s: (mpmath.exp(-s) - mpmath.exp(-3 * s)) / (2 * s)),
    ],
    ids=["deterministic", "uniform"],
)
def test_gi_m_1(law, transform, digits, wide):
    rules = {"arrive": clock(law, "n += 1"), "serve": rule("1", "n -= 1", "n > 0")}
    result = ms.stationary(declare(QUEUE, rules), digits=digits)
    root = mpmath.findroot(lambda z: z - transform(1 - z), (0, 0.9), solver="anderson")
    tolerance = 10 ** -(digits or 10)
    close(result.before("arrive").probability("n == 3"), (1 - root) * root**3, tolerance)
    close(result.after("arrive").mean("n"), 1 / (1 - root), tolerance)
    close(result.mean("n"), HALF / (1 - root), tolerance)


def test_multiple_vacations():
    """The queue of M/G/1, plus the arrivals in the elapsed part of a vacation."""
    rules = {
        "arrive": rule("0.5", "n += 1"),
        "serve": clock("deterministic(1)", "n -= 1; on = n > 1", "on == 1"),
        "rest": clock("uniform(1, 3)", "on = n > 0", "on == 0"),
    }
    result = ms.stationary(declare({"n": "0..", "on": "0..1"}, rules), digits=30)
    close(result.mean("n"), Fraction(3, 4) + Fraction(13, 24), 1e-30)
    close(result.throughput("rest"), "1/4", 1e-30)


@pytest.mark.parametrize("law", ["erlang(3, 6)", "gamma(3, 6)"])
def test_erlang_against_explicit_phases(law):
    arrive = rule("0.6 * geometric(k, 0.6)", "n += k", each="k in 1..")
    timed = {
        "arrive": arrive,
        "clear": rule("0.1", "n = n // 3"),
        "disaster": rule("0.05", "n = 0"),
        "repeat": rule("0.3", "n = n", "n > 1", restart=["serve"]),
        "serve": clock(law, "n -= 1", "n > 0"),
    }
    staged = {
        "arrive": arrive,
        "clear": rule("0.1", "n = n // 3; s = s if n >= 3 else 0"),
        "disaster": rule("0.05", "n = 0; s = 0"),
        "repeat": rule("0.3", "s = 0", "n > 1"),
        "advance": rule("6", "s += 1", "n > 0 and s < 2"),
        "serve": rule("6", "n -= 1; s = 0", "s == 2"),
    }
    model, chain = both({"n": "0..", "s": "0..2"}, staged, top={"n": 130}, longest=45)
    for result in map(ms.stationary, (declare(QUEUE, timed), model)):
        close(result.mean("n"), chain.mean("n"))
        close(result.probability("n == 4"), chain.mean("n == 4"))
        close(result.throughput("serve"), chain.throughput("serve"))
        close(result.after("serve").mean("n"), chain.after("serve", "n"))


ARRIVE, UNIT = rule("0.5", "n += 1"), "deterministic(1)"
SERVE = clock(UNIT, "n -= 1", "n > 0")
MODELS = {
    "impatience": {
        "arrive": rule("3", "n += 1"),
        "leave": rule("0.4 * (n - 1)", "n -= 1", "n > 1"),
        "serve": SERVE,
    },
    "feedback": {
        "arrive": rule("0.3", "n += 1"),
        "serve": clock(UNIT, "n -= k", "n > 0", each="k in 0..1", weight="0.7 if k else 0.3"),
    },
    "breakdowns drop the clock": {
        "arrive": rule("0.2", "n += 1"),
        "flip": rule("0.2 + 2 * v", "v = 1 - v"),
        "serve": clock(UNIT, "n -= 1", "n > 0 and v == 0"),
    },
    "arrivals restart the service": {
        "arrive": rule("0.3", "n += 1", restart=["serve"]),
        "serve": SERVE,
    },
    "a clock on arrivals, three servers": {
        "arrive": clock(UNIT, "n += 1"),
        "serve": rule("0.6 * min(n, 3)", "n -= 1"),
    },
    "periodic clearing": {"arrive": rule("4", "n += 1"), "serve": clock(UNIT, "n = 0")},
    "a shuttle": {"arrive": rule("2", "n += 1"), "serve": clock(UNIT, "n = max(n - 4, 0)")},
}


@pytest.mark.parametrize("name", MODELS)
def test_against_matrix_exponentials(name):
    rules = MODELS[name]
    laws = {name: brute.discrete({1: 1}) for name in rules if "after" in rules[name]}
    model, chain = both({"n": "0..", "v": "0..1"}, rules, top={"n": 70}, laws=laws)
    result = ms.stationary(model)
    for question in ("n", "n * n + v", "n == 2"):
        close(result.mean(question), chain.mean(question))
    for fired in ("arrive", "serve"):
        close(result.throughput(fired), chain.throughput(fired))
        close(result.before(fired).mean("n"), chain.before(fired, "n"))
        close(result.after(fired).mean("n * n"), chain.after(fired, "n * n"))
    close(ms.first_passage(model, to="n >= 5").mean(), chain.passage("n >= 5", order=1)[1])
    race = ms.first_passage(model, to="n >= 4", avoid="n == 0", start={"n": 1})
    chain.start = chain.index[1, 0]
    close(race.probability, chain.passage("n >= 4", "n == 0")[0])
    highest = ms.max_level(model, of="n", idle="n == 0", start={"n": 1})
    close(highest.sf(3), chain.passage("n >= 4", "n == 0")[0])


def test_a_busy_period_begins_while_the_clock_runs():
    """The maximum is the Poisson count between two clearings, given that it is not 0."""
    found = ms.max_level(declare(QUEUE, MODELS["periodic clearing"]))
    close(found.pmf(3), 4**3 / 6 / math.expm1(4))
    close(found.mean(), -4 / math.expm1(-4))


def test_the_busy_period_of_m_g_1():
    busy = ms.first_passage(mg1("uniform(0, 2)"), to="n == 0", start={"n": 1})
    assert busy.probability == 1
    close(busy.mean(), 2)


def test_phase_type_laws_have_distributions_in_time():
    staged = {"arrive": ARRIVE, "serve": rule("2", "n -= s; s = 1 - s", "n > 0")}
    chain = brute.from_rules({"n": "0..", "s": "0..1"}, staged, start={"n": 2}, top={"n": 40})
    model, start = mg1("erlang(2, 2)"), {"n": 2}
    close(ms.transient(model, times=[3], start=start).mean("n")[0], chain.transient("n", 3))
    busy = ms.first_passage(model, to="n == 0", start=start)
    close(busy.cdf(3), chain.passage_cdf("n == 0", 3))
    close(busy.moment(2), 32)  # two busy periods, each with mean 2 and second moment 12


@pytest.mark.parametrize("law", ["deterministic(2)", "lognormal(1, 1)", "pareto(1, 0.1)"])
def test_an_unstable_model_is_refused(law):
    with pytest.raises(ms.UnstableError):
        ms.stationary(mg1(law))


@pytest.mark.parametrize(
    ("law", "first", "second"),
    [("lognormal(-1.5, 1)", math.exp(-1), math.exp(-1)), ("pareto(3.5, 0.5)", 0.7, 3.5 / 6)],
)
def test_a_heavy_tail_gives_the_mean_of_pollaczek_and_khinchine(law, first, second):
    found = ms.stationary(mg1(law)).mean("n")
    close(found, first / 2 + second / (8 - 4 * first))


@pytest.mark.parametrize(
    ("law", "arrivals"), [("pareto(2, 0.1)", "0.5"), ("pareto(1.99, 0.0001)", "0.5 + 1 / (n + 1)")]
)
def test_an_infinite_mean_is_not_a_number(law, arrivals):
    with pytest.raises(ms.AccuracyError):
        ms.stationary(mg1(law, arrivals), tol=1e-2).mean("n")


def test_two_clocks_in_one_state():
    rules = {"arrive": clock(UNIT, "n += 1"), "serve": clock("uniform(0, 1)", "n -= 1", "n > 0")}
    with pytest.raises(ms.ModelError, match=r"(?s)n=1.*phase"):
        ms.stationary(declare(QUEUE, rules))


@pytest.mark.parametrize("jump", ["n + 1", "min(n + 1, 60)"])
def test_the_far_tail_under_a_light_clock(jump):
    rules = {"arrive": rule("1", f"n = {jump}"), "clear": clock(UNIT, "n = 0")}
    found = ms.stationary(declare(QUEUE, rules)).before("clear").probability("n >= 60")
    close(found, mpmath.gammainc(60, 0, 1, regularized=True))


@pytest.mark.parametrize("rate", [1, 200, 650])
def test_a_timeout_that_is_almost_always_restarted(rate):
    rules = {"expire": clock(UNIT, "n = 1 - n"), "renew": rule(rate, "n = n", restart=["expire"])}
    model = declare({"n": "0..1"}, rules)
    close(ms.first_passage(model, to="n == 1").mean(), math.expm1(rate) / rate)
    close(ms.stationary(model).throughput("expire"), rate / math.expm1(rate))


def test_a_race_that_a_scipy_clock_rarely_wins():
    rules = {
        "win": clock(scipy.stats.gamma(30, scale=0.05), "n = 1", "n == 0"),
        "lose": rule("400", "n = 2", "n == 0"),
    }
    close(ms.first_passage(declare({"n": "0..2"}, rules), to="n == 1").probability, 21.0**-30)


def test_the_maximum_with_impatience_in_a_random_environment():
    rules = {
        "arrive": rule("0.5 + v", "n += 1"),
        "leave": rule("0.5 * n", "n -= 1"),
        "switch": rule("1", "v = (v + 1) % 3"),
        "serve": clock("gamma(1.5, 1.5)", "n -= 1", "n > 0"),
    }
    laws = {"serve": brute.gamma(1.5, 1.5)}
    model, chain = both({"n": "0..", "v": "0..2"}, rules, start={"n": 1}, top={"n": 7}, laws=laws)
    found = ms.max_level(model, of="n", idle="n == 0", start={"n": 1})
    close(found.sf(6), chain.passage("n > 6", "n == 0")[0])


@pytest.mark.parametrize("more", [{}, {"copies": "min(n, 2)"}], ids=["single", "copies"])
def test_weights_that_are_all_zero_are_a_fault(more):
    """The clock runs wherever its guard holds, so it must have an outcome there."""
    outcomes = {"each": "k in 0..1", "weight": "0.5 * (n != 3)"}
    rules = {
        "arrive": rule(0.2, "n += 1", "n < 5"),
        "serve": clock("erlang(2, 2)", "n -= k", "n > 0", **outcomes, **more),
    }
    with pytest.raises(ms.ModelError, match="n=3, the weights of the outcomes sum to 0"):
        ms.stationary(declare({"n": "0..5"}, rules))
