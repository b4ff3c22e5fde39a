"""Families of rules: batches, disasters and jumps that are cut off."""

from fractions import Fraction

import mpmath
import pytest

import brute
import markovspec as ms
from conftest import both, close, declare, rule

QUEUE = {"n": "0.."}
SERVE = rule("1", "n -= 1", "n > 0")


def batches(rate, first=1):
    return rule(rate, "n += k", each=f"k in {first}..")


@pytest.mark.parametrize("digits", [None, 40])
@pytest.mark.parametrize(
    ("mass", "moments"),
    [
        ("geometric(k, 1/3)", lambda: (3, 15)),
        ("poisson(k, 2)", lambda: (2, 6)),
        ("positive_poisson(k, 1)", lambda: [m / -mpmath.expm1(-1) for m in (1, 2)]),
        ("binomial(k, 6, 1/2)", lambda: (3, mpmath.mpf(10.5))),
        ("k / 2**(k + 1)", lambda: (3, 13)),
        (
            "exp(-k * k)",
            lambda: [sum(k**r * mpmath.exp(-k * k) for k in range(30)) for r in (1, 2)],
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_batch_arrivals(mass, moments, digits, wide):
    """The mean of the M[X]/M/1 queue needs two moments of the batch."""
    first, second = (mpmath.mpf(moment) / 5 for moment in moments())
    model = declare(QUEUE, {"arrive": batches(f"{mass} / 5"), "serve": SERVE})
    result, tolerance = ms.stationary(model, digits=digits), 1e-40 if digits else 1e-10
    close(result.mean("n"), (first + second) / (2 * (1 - first)), tolerance)
    close(result.probability("n == 0"), 1 - first, tolerance)
    close(result.throughput("serve"), first, tolerance)


@pytest.mark.parametrize("digits", [None, 40])
def test_disasters(digits, wide):
    """The queue is geometric, with the small root of z**2 - (2 + 1 + 1/10) z + 2."""
    rules = {"arrive": rule("2", "n += 1"), "serve": SERVE, "clear": rule("0.1", "n = 0")}
    result, total = ms.stationary(declare(QUEUE, rules), digits=digits), mpmath.mpf("3.1")
    root = (total - mpmath.sqrt(total**2 - 8)) / 2
    close(result.mean("n"), root / (1 - root), 1e-40 if digits else 1e-10)
    close(result.probability("n >= 500"), root**500, 1e-40 if digits else 1e-10)
    close(result.throughput("clear"), "1/10")


def test_bmap_ph_1_with_disasters():
    parameters = {
        "D": [[[0, 0.2], [0.3, 0]], [[1.2, 0.3], [0.1, 0.4]], [[0.7, 0], [0, 0.3]]],
        "X": [[0.05, 0.15], [0.05, 0]],
    }
    model = declare(
        {"n": "0..", "v": "0..1", "s": "0..1"},
        {
            "arrive": rule("D[k, v, r]", "n += k; v = r", each="k in 0..2, r in 0..1"),
            "clear": rule("X[v, r]", "n = 0; s = 0; v = r", each="r in 0..1"),
            "advance": rule("1", "s = 1", "n > 0 and s == 0"),
            "serve": rule("3 - 2 * s", "n -= 1; s = 0", "n > 0"),
        },
        parameters,
    )

    def moves(n, v, s):
        for r in (0, 1):
            yield parameters["X"][v][r], (0, r, 0), "clear"
            for k in (0, 1, 2):
                yield parameters["D"][k][v][r], (n + k, r, s), "arrive"
        if n:
            yield 1 - s, (n, v, 1)
            yield 3 - 2 * s, (n - 1, v, 0)

    chain, result = brute.Chain("n v s", (0, 0, 0), moves, {"n": 260}), ms.stationary(model)
    assert "Ramaswami" in result.report.method
    for question in ("n", "n * n", "n == 0", "n * s + v", "n == 40"):
        close(result.mean(question), chain.mean(question))
    close(result.before("clear").mean("n"), chain.before("clear", "n"))
    close(result.after("arrive").mean("n * v"), chain.after("arrive", "n * v"))


@pytest.mark.parametrize("digits", [None, 40])
def test_bulk_service_has_a_geometric_queue(digits, wide):
    rules = {"arrive": rule("2", "n += 1"), "serve": rule("1", "n = max(n - 4, 0)")}
    result = ms.stationary(declare(QUEUE, rules), digits=digits)
    root = mpmath.findroot(lambda z: z + z**2 + z**3 + z**4 - 2, 0.7)
    close(result.mean("n"), root / (1 - root), 1e-40 if digits else 1e-10)
    assert result.report.structure == "GI/M/1 type"


ARRIVE = rule("1", "n += 1")
MODELS = {
    "bulk service with a quorum": {
        "arrive": rule("2", "n += 1"),
        "load": rule("5", "n -= min(n, 6); v = 1", "v == 0 and n >= 3"),
        "serve": rule("1", "v = 0", "v == 1"),
    },
    "batches up and down": {
        "arrive": rule("0.3", "n += k", each="k in 1..3"),
        "serve": rule("0.5 + v", "n = max(n - 4, 0)"),
        "flip": rule("0.2", "v = 1 - v"),
    },
    "unbounded batches down": {
        "arrive": ARRIVE,
        "remove": rule("geometric(k, 0.5)", "n = max(n - k, 0)", each="k in 1.."),
    },
    "batches that must fit": {
        "arrive": ARRIVE,
        "remove": rule("geometric(k, 0.5)", "n -= k", "k <= n", each="k in 1.."),
    },
    "a range that grows, with a last member of its own": {
        "arrive": ARRIVE,
        "remove": rule("geometric(k, 0.4)", "n -= k; v = k == n", each="k in 1..n"),
    },
    "binomial catastrophes": {
        "arrive": rule("3", "n += 1"),
        "thin": rule("binomial(k, n, 0.4)", "n = k", each="k in 0..n"),
    },
    "halving": {"arrive": rule("3", "n += 1"), "halve": rule("1", "n = n // 2")},
    "a reset to level 7": {"arrive": ARRIVE, "serve": SERVE, "reset": rule("0.2", "n = 7")},
    "batches into many servers": {
        "arrive": batches("2 * geometric(k, 0.5)"),
        "serve": rule("n", "n -= 1"),
    },
    "even batches": {
        "arrive": rule("0.2 * geometric(k, 0.7)", "n += 2 * k", each="k in 1.."),
        "serve": rule("1", "n -= 2", "n > 0"),
    },
    "a family with a gap": {
        "arrive": rule("geometric(k, 1/(2+v))", "n = min(n+k, 6)", "k != 2", each="k in 1.."),
        "flip": rule("1", "v = 1 - v"),
        "serve": rule("3*n", "n -= 1"),
    },
}


@pytest.mark.parametrize("name", MODELS)
def test_against_brute_force(name):
    model, chain = both({"n": "0..", "v": "0..1"}, MODELS[name], top={"n": 240}, longest=90)
    result, first = ms.stationary(model), next(iter(MODELS[name]))
    for question in ("n", "n * n + v", "n == 0", "n > 5"):
        close(result.mean(question), chain.mean(question))
    close(result.throughput(first), chain.throughput(first))
    close(result.after(first).mean("n"), chain.after(first, "n"))
    if name in ("binomial catastrophes", "halving"):
        with pytest.raises(ms.AccuracyError, match="no proof"):
            ms.certify(model)
    else:
        close(float(ms.certify(model).mean("n * n + v")), chain.mean("n * n + v"))


def test_a_gap_in_a_family_whose_law_depends_on_the_state():
    rules = MODELS["a family with a gap"]
    model, chain = both({"n": "0..6", "v": "0..1"}, rules, longest=120)
    close(chain.mean("n"), 0.5965470235)
    close(ms.stationary(model).mean("n"), 0.5965470235)


def test_a_tiny_tail_of_a_family_keeps_its_digits():
    """Only batches of 300 or more fill the buffer from empty; 1 minus a sum would give 0."""
    rules = {
        "arrive": rule("geometric(k, 0.5)", "n = min(k, 300)", "n == 0", each="k in 1.."),
        "clear": rule("1", "n = 0", "n > 0"),
    }
    model = declare({"n": "0..300"}, rules)
    close(ms.stationary(model).probability("n == 300"), Fraction(1, 2**300))
    assert ms.stationary(model, exact=True).probability("n == 300") == Fraction(1, 2**300)


@pytest.mark.parametrize(
    ("mass", "full"),
    [("1 / k**2", lambda: mpmath.zeta(2, 3)), ("1 / (k * (k + 1))", lambda: mpmath.mpf(1) / 3)],
    ids=["square", "telescope"],
)
def test_a_heavy_tail_that_is_cut_off(mass, full, wide):
    rules = {
        "arrive": rule(mass, "n = min(k, 3)", "n == 0", each="k in 1.."),
        "clear": rule("1", "n = 0", "n > 0"),
    }
    size = ms.stationary(declare({"n": "0..3"}, rules), digits=30).distribution("n")
    close(size.pmf(3) / size.pmf(0), full(), 1e-29)


@pytest.mark.parametrize("rate", ["1", "1 / k", "1.01**k", "1 / sqrt(k)"])
@pytest.mark.parametrize("last", ["", "5"])
def test_a_total_rate_that_diverges(rate, last):
    jump = "n = min(n + k, 5)" if last else "n += k"
    rules = {"arrive": rule(rate, jump, each="k in 1.."), "serve": SERVE}
    with pytest.raises(ms.ModelError, match="arrive"):
        ms.stationary(declare({"n": f"0..{last}"}, rules))


@pytest.mark.parametrize("rate", ["0.25", "0.3"])
def test_the_mean_batch_decides_stability(rate):
    rules = {"arrive": batches(f"{rate} * geometric(k, 0.25)"), "serve": SERVE}
    with pytest.raises(ms.UnstableError):
        ms.stationary(declare(QUEUE, rules))


def test_batches_with_an_infinite_variance_give_no_mean():
    rules = {"arrive": batches("0.1 / k**3"), "serve": SERVE}
    with pytest.raises((ms.AccuracyError, ms.LimitError)):
        ms.stationary(declare(QUEUE, rules), tol=1e-3).mean("n")


def test_a_family_whose_bulk_is_far_out():
    rules = {
        "draw": rule("poisson(k, 5000)", "n = k > 5000", "n == 0", each="k in 0.."),
        "serve": SERVE,
    }
    chance = mpmath.gammainc(5001, 0, 5000, regularized=True)
    close(ms.stationary(declare({"n": "0..1"}, rules)).mean("n"), chance / (1 + chance))


def test_rare_long_jumps_into_slow_states():
    rules = {
        "jump": rule("geometric(k, 0.5)", "n = k", "n == 0", each="k in 1.."),
        "back": rule("1 if n < 90 else 1e-40", "n = 0; v = 1", "n > 0"),
    }
    model, cycle = declare({"n": "0..", "v": "0..1"}, rules), 2 + 1e40 / 2**89
    close(ms.stationary(model).probability("n == 0"), 1 / cycle)
    close(ms.first_passage(model, to="v == 1").mean(), cycle)


@pytest.mark.parametrize(("up", "down"), [(3, 1), (1, 2), (2, 3)])
def test_long_jumps_near_saturation(up, down):
    """What the services cannot remove is the gap between capacity and load."""
    rules = {
        "arrive": rule(f"(1 - 1e-8) * {down} / {up}", f"n += {up}"),
        "serve": rule("1", f"n = max(n - {down}, 0)"),
    }
    close(ms.stationary(declare(QUEUE, rules)).mean(f"max({down} - n, 0)"), down * 1e-8)


def test_batches_of_a_hundred():
    rules = {
        "arrive": rule("0.009 * geometric(k, 0.01)", "n += k", each="k in 1.."),
        "serve": rule("1", "n -= 1", "n > 0"),
    }
    close(ms.stationary(declare({"n": "0.."}, rules)).mean("n"), 0.9 / 0.1 * 100)
