"""Inputs that break numeric tools: each gets the right answer or a clear error."""

import math
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import gmpy2
import mpmath
import pytest

import markovspec as ms
from conftest import EXPECTED, birth_death, both, clock, close, declare, rule

QUEUE = {"n": "0.."}
ARRIVE, SERVE = rule("1", "n += 1"), rule("2", "n -= 1", "n > 0")
CALLS = {
    "stationary": lambda model, **keys: ms.stationary(model, **keys).mean("n"),
    "max_level": lambda model, **keys: ms.max_level(model, of="n", **keys).mean(),
    "first_passage": lambda model, **keys: ms.first_passage(model, to="n == 9", **keys).mean(),
    "transient": lambda model, **keys: ms.transient(model, times=[1], **keys).mean("n"),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
posix = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and limits")


def mean_size(up, down, last):
    """The mean of a birth-death chain, in exact arithmetic."""
    masses = [Fraction(1)]
    for n in range(last):
        masses.append(masses[-1] * up(n) / down(n + 1))
    return sum(n * mass for n, mass in enumerate(masses)) / sum(masses)


@pytest.mark.parametrize(
    "serve", [rule("6 / n", "n -= 1", "n > 0"), rule("6 / n if n > 0 else 0", "n -= 1")]
)
def test_a_guard_protects_a_division(serve):
    model = declare({"n": "0..4"}, {"arrive": rule("1", "n += 1", "n < 4"), "serve": serve})
    close(ms.stationary(model).mean("n"), mean_size(lambda n: 1, lambda n: Fraction(6, n), 4))


def test_fractions_keep_fifty_digits():
    result = ms.stationary(birth_death("1/3", "0.1 + n / 7", last=9), digits=50)
    true = mean_size(lambda n: Fraction(1, 3), lambda n: Fraction(1, 10) + Fraction(n, 7), 9)
    close(result.mean("n / 3"), true / 3, 1e-50)


@pytest.mark.parametrize(
    ("up", "down", "true"),
    [
        ("2**70", "2**n", (lambda n: 2**70, lambda n: 2**n)),
        (
            "200**n / factorial(n)",
            "1e85",
            (lambda n: Fraction(200**n, math.factorial(n)), lambda n: 10**85),
        ),
        ("30**n", "30**n / 29", (lambda n: 30**n, lambda n: Fraction(30**n, 29))),
    ],
    ids=["power", "factorial", "beyond floats"],
)
def test_large_rates_do_not_overflow(up, down, true):
    close(ms.stationary(birth_death(up, down, last=230)).mean("n"), mean_size(*true, 230))


def test_an_empty_family():
    rules = {"arrive": rule("1", "n += 1", "n < 6"), "serve": rule("k", "n -= k", each="k in 3..n")}
    model, chain = both({"n": "0..6"}, rules)
    close(ms.stationary(model).mean("n"), chain.mean("n"))


@each_call
@pytest.mark.parametrize(
    ("wrong", "witness"),
    [
        (rule("1", "n -= 1"), "n=0.*outside"),
        (rule("1", "n = n / 2", "n > 2"), "n=3.*not an integer"),
        (rule("3 - n", "n = 0"), "n=4.*-1"),
        (rule("1 / (n - 2)**2", "n = 0"), "n=2"),
        (rule("sqrt(2 - n)", "n = 0"), "n=3"),
        (rule("log(n)", "n = 0"), "n=0"),
        (rule("geometric(k, 0.5)", "n -= k", "n > 0", each="k in 1.."), "n=1.*k=2"),
        (clock("deterministic(1)", "n = k", each="k in 0..1", weight="0.4"), "n=0.*sum to 0.8"),
    ],
    ids=["range", "fraction", "negative", "infinite", "root", "logarithm", "family", "weights"],
)
def test_a_fault_shows_its_rule_and_a_state(call, wrong, witness):
    with pytest.raises(ms.ModelError, match=f'"wrong".*{witness}'):
        call(declare(QUEUE, {"arrive": ARRIVE, "serve": SERVE, "wrong": wrong}))


@pytest.mark.parametrize(
    "rate", ["1000 - n", "1e9 - n", "1 + 1 / (n - 5000)**2", "5 - n * n / 1e8", "10 - log(n + 1)"]
)
def test_a_fault_in_a_distant_state(rate):
    with pytest.raises(ms.ModelError, match=r'"serve".*n=\d{4}'):
        ms.stationary(birth_death("0.001", rate))


def test_a_fault_in_a_state_that_is_never_reached():
    rules = {"arrive": rule("3 - n", "n += 1"), "serve": rule("n", "n -= 1")}
    close(ms.stationary(declare(QUEUE, rules)).mean("n"), 1.5)


def test_a_start_outside_its_range():
    with pytest.raises(ms.ModelError, match="-1"):
        ms.stationary(declare(QUEUE, {"arrive": ARRIVE, "serve": SERVE}, start={"n": -1}))
    with pytest.raises(ms.ModelError, match="9"):
        ms.transient(birth_death("1", "2", last=5), times=[1], start={"n": 9})


@each_call
def test_a_jump_to_the_same_state_changes_nothing(call):
    idling = declare(QUEUE, {"arrive": ARRIVE, "serve": SERVE, "idle": rule("7 + n", "n = n")})
    assert call(idling) == pytest.approx(call(birth_death("1", "2")), rel=1e-10)


def test_a_jump_to_the_same_state_has_a_throughput():
    idling = declare(QUEUE, {"arrive": ARRIVE, "serve": SERVE, "idle": rule("7 + n", "n = n")})
    close(ms.stationary(idling).throughput("idle"), 8)


@pytest.mark.parametrize("last", ["", "5"])
def test_two_closed_classes(last):
    rules = {
        "choose": rule("1", "v = k", "v == 0", each="k in 1..2"),
        "arrive": rule("1", "n += 1", f"n < {last}" if last else None),
        "serve": SERVE,
    }
    with pytest.raises(ms.ModelError, match=r"(?s)v=1.*v=2|v=2.*v=1"):
        ms.stationary(declare({"n": f"0..{last}", "v": "0..2"}, rules))


def test_transient_states_get_no_mass():
    rules = {
        "begin": rule("1", "v = 1", "v == 0"),
        "arrive": rule("1 if v else 9", "n += 1"),
        "serve": SERVE,
    }
    result = ms.stationary(declare({"n": "0..", "v": "0..1"}, rules, start={"n": 70}))
    close(result.mean("n"), 1)
    assert result.probability("v == 0") == 0


def test_tiny_chains():
    absorbed = declare(QUEUE, {"serve": SERVE}, start={"n": 5})
    assert ms.stationary(absorbed).probability("n == 0") == 1
    assert ms.stationary(declare({"n": "4..4"}, {})).mean("n") == 4
    cycle = declare({"n": "0..2"}, {"turn": rule("1", "n = (n + 1) % 3")})
    for mass in ms.stationary(cycle).distribution("n").pmf([0, 1, 2]):
        close(mass, "1/3", 1e-15)


def test_a_parameter_of_zero_removes_its_rule():
    impatient = ms.example("impatient_retrial")
    close(ms.stationary(impatient, {"h": 0, "lambda": 4}).mean("n"), 8.1319778666)
    for values in ({"h": 0}, {"theta": 0, "lambda": 1}):
        with pytest.raises(ms.UnstableError):
            ms.stationary(impatient, values)
    single = ms.stationary(
        ms.example("batch_negative"), {"delta": 0, "alpha1": 0, "lambda": 2, "theta": 0.25}
    )
    assert single.report.structure == "LDQBD"
    close(single.mean("n"), 8.1319778666)
    assert ms.stationary(ms.example("mmc_retrial"), {"lambda": 0}).mean("n + j") == 0


@pytest.mark.parametrize(("fast", "slow"), [("1", "1e-14"), ("1e9", "1e-9"), ("1e150", "1e-150")])
def test_clusters_that_are_barely_joined(fast, slow):
    rules = {
        "turn": rule(f"{fast} * (1 + n + v)", "n = (n + 1) % 4"),
        "cross": rule(f"{slow} * (1 + 2 * v)", "v = 1 - v", "n == 0"),
        "trap": rule(slow, "n = 4", "n == 1"),
    }
    model, chain = both({"n": "0..4", "v": "0..1"}, rules, number=Fraction)
    for question in ("v", "n == 4", "n == 4 and v == 1"):
        close(ms.stationary(model).mean(question), chain.mean(question), 1e-13)


@pytest.mark.parametrize(
    ("up", "down"),
    [
        ("1", "1"),
        ("0.1 + 0.2", "0.3"),
        ("1 + 1e-30", "1"),
        ("n + 1", "n"),
        ("sqrt(2)", "sqrt(8) / 2"),
    ],
)
def test_critical_and_barely_unstable_models(up, down):
    with pytest.raises(ms.UnstableError):
        ms.stationary(birth_death(up, down))


def test_retrials_that_need_all_servers_idle():
    known = ms.example("mmc_retrial")
    rules = known.rules | {"retry": rule("n * theta", "n -= 1; j += 1", "j == 0")}
    with pytest.raises(ms.UnstableError):
        ms.stationary(ms.Model(known.parameters, known.variables, rules=rules))


def test_the_tail_is_not_cut_early():
    law = "hyperexponential([0.99, 0.01], [100, 0.01])"  # a coefficient of variation near 14
    rules = {"arrive": rule("0.5", "n += 1"), "serve": clock(law, "n -= 1", "n > 0")}
    load, second = Fraction("1.0099") / 2, Fraction("200.000198")
    close(ms.stationary(declare(QUEUE, rules)).mean("n"), load + second / (8 * (1 - load)))
    close(ms.stationary(birth_death("0.999999", "1")).mean("n"), 999999)
    close(ms.stationary(birth_death("1e5", "n")).variance("n"), 1e5)


def test_mass_far_beyond_a_valley():
    """The chain falls up to n = 1000, and rises faster from there to n = 3000."""
    result = ms.stationary(birth_death("1", "0.5 if 1000 < n <= 3000 else 2"))
    close(result.mean("n"), 3000)


@each_call
def test_a_tolerance_beyond_floats(call):
    with pytest.raises(ms.AccuracyError, match="digits="):
        call(birth_death("1", "2"), tol=1e-25)


@each_call
@pytest.mark.parametrize(
    "keys", [{"tol": 0}, {"tol": 2}, {"tol": math.nan}, {"digits": 0}, {"digits": 2.5}], ids=str
)
def test_options_that_make_no_sense(call, keys):
    with pytest.raises(ms.ModelError):
        call(birth_death("1", "2"), **keys)


def test_precisions_do_not_leak():
    def solve(digits):
        return ms.stationary(birth_death("1/3", "n"), digits=digits).probability("n == 0")

    before, asked = (mpmath.mp.dps, gmpy2.get_context().precision), [30, 80] * 4
    found = [solve(30), solve(80)]
    with ThreadPoolExecutor(2) as pool:
        found += pool.map(solve, asked[2:])
    assert (mpmath.mp.dps, gmpy2.get_context().precision) == before
    with mpmath.workdps(100):
        for value, digits in zip(found, asked, strict=True):
            close(value, mpmath.exp(mpmath.mpf(-1) / 3), 10.0**-digits)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("mmc_retrial", {"c": 10**30}),
        ("tandem", {"c": 10**9}),
        ("mmc", {"c": 10**9, "lambda": 9 * 10**8}),
        ("bmap_disasters", {"d": 10**9}),
    ],
)
def test_vast_models_are_refused(name, values):
    with pytest.raises((ms.LimitError, ms.ModelError)):
        ms.stationary(ms.example(name), values)


@pytest.mark.parametrize(
    ("name", "value", "model"),
    [
        ("phases", 3, "mmc_retrial"),
        ("levels", 40, "mmc_retrial"),
        ("memory", 1000, "tandem"),
        ("work", 100, "tandem"),
        ("digits", 10, "mmc"),
    ],
)
def test_a_limit_is_named_and_adjustable(name, value, model, limit):
    limit(name, value)
    with pytest.raises(ms.LimitError, match=f"limits.{name}"):
        ms.stationary(ms.example(model), digits=20)


def python(code):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )


def output(process):
    try:
        return process.communicate(timeout=120)[0].split()
    finally:
        process.kill()


CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (3 << 29, 3 << 29))
import markovspec as ms

for name, values in [("tandem", {"c": 4000}), ("mmck_retrial", {"K": 900_000})]:
    try:
        ms.stationary(ms.example(name), values)
    except ms.LimitError as error:
        print("limit" in str(error))
print(round(ms.stationary(ms.example("mmc")).mean("n"), 6))
"""


@posix
def test_a_limit_comes_before_the_memory_runs_out():
    assert output(python(CAPPED)) == ["True", "True", "15.018584"]


INTERRUPTED = """
import signal, mpmath, markovspec as ms

ms.stationary(ms.example("mmc_retrial"), digits=20)
# After half a second of work, say so. Only then is the interrupt sent.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGVTALRM, lambda *_: print("working", flush=True))
signal.setitimer(signal.ITIMER_VIRTUAL, 0.5)
try:
    ms.stationary(ms.example("mmck_retrial"), digits=200)
except KeyboardInterrupt:
    print("stopped", mpmath.mp.dps, ms.stationary(ms.example("mmc_retrial")).mean("n"))
"""


@posix
def test_an_interrupt_stops_a_solve_and_spoils_nothing():
    process = python(INTERRUPTED)
    assert process.stdout.readline() == "working\n"
    process.send_signal(signal.SIGINT)
    word, digits, mean = output(process)
    assert (word, digits) == ("stopped", "15")
    close(float(mean), EXPECTED["stationary_50_digits"][2]["measures"]["orbit"])


@pytest.mark.parametrize(
    "feedback",
    [
        {"arrive": rule("1 + n * n / 1000", "n += 1"), "other": rule("0.01", "m += 1")},
        {"arrive": rule("0.01", "n += 1", each="k in 0..n"), "more": rule("n * n / 1e3", "n += 1")},
    ],
    ids=["two variables", "growing family"],
)
def test_a_quiet_start_does_not_hide_an_unstable_tail(feedback):
    rules = {"serve": rule("n / 2 + 5", "n -= 1", "n > 0"), "leave": rule("m", "m -= 1")}
    with pytest.raises((ms.UnstableError, ms.AccuracyError, ms.LimitError)):
        ms.stationary(declare({"n": "0..", "m": "0.."}, rules | feedback)).mean("n")


@pytest.mark.parametrize(
    ("birth", "death"),
    [("2 * {other}", "{own}"), ("1", "0.5 if a > 30 and b > 30 else 4"), ("1 + a * b / 300", "4")],
    ids=["branching", "far corner", "product"],
)
def test_two_variables_that_escape_together(birth, death):
    rules = {}
    for own, other in ("ab", "ba"):
        rules[f"{own} up"] = rule(birth.format(other=other), f"{own} += 1")
        rules[f"{own} down"] = rule(death.format(own=own), f"{own} -= 1", f"{own} > 0")
    with pytest.raises((ms.UnstableError, ms.AccuracyError)):
        ms.stationary(declare({"a": "0..", "b": "0.."}, rules, start={"a": 1})).mean("a")
