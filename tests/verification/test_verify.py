"""`verify` passes right results, judges printed ones, and notices a fault in the library."""

import importlib
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import mpmath
import pytest

import markovspec as ms
from conftest import EXPECTED, birth_death, clock, close, declare, rule
from markovspec.analyses.results.quantities import Quantity
from markovspec.analyses.waiting_time import WaitingTime
from markovspec.compiler import driver
from markovspec.compiler.clocks import stages
from markovspec.language.expressions import parse
from markovspec.support.printed import first_wrong_digit
from markovspec.verification import balance
from markovspec_backends import Float64

RETRIAL, QUEUE = ms.example("mmc_retrial"), ms.example("mmc")
HALF = {"c": 1, "lambda": 0.5}
SUBJECTS = {"stationary": {}, "max_level": {"of": "n"}, "first_passage": {"to": "n >= 6"}}
UNBALANCED = "The flows do not balance by the rules."


@pytest.mark.parametrize("model", ["two_humps", "mmc_retrial", "mg1_retrial"])
def test_the_reference_has_fifty_digits(model):
    case = next(case for case in EXPECTED["stationary_50_digits"] if case["model"] == model)
    found = ms.verify(ms.example(model), case["values"])
    assert found.ok
    for name, true in case["measures"].items():
        close(found.reference[name], true, 1e-49)
        assert found.digits[name] >= 10
        close(found.values[name], true, 10.0 ** -found.digits[name])
    assert "Second algorithm" in repr(found)
    assert repr(found).endswith("Verified.")


def test_a_maximum():
    """The gambler's ruin: P(max > k) = 1 / (2**(k + 1) - 1) at load 1/2."""
    found = ms.verify(QUEUE, HALF, of="n", digits=30, expect={"sf(200)": "3.1115e-61"})
    assert found.ok
    close(found.reference["sf(200)"], Fraction(1, 2**201 - 1), 1e-29)
    assert {"mean", "std"} < found.digits.keys()


def test_a_passage():
    """From 0 to k at load 1/2 takes 2 * (2**(k + 1) - k - 2)."""
    found = ms.verify(QUEUE, HALF, to="n >= 100")
    assert found.ok
    close(found.reference["mean"], 2 * (2**101 - 102), 1e-49)


def test_a_passage_that_may_fail():
    found = ms.verify(QUEUE, HALF, to="n == 5", avoid="n == 0", start={"n": 1}, digits=20)
    assert found.ok
    close(found.reference["probability"], "1/31", 1e-19)
    assert found.values["mean"] == float("inf")


def test_an_unstable_model():
    fast = {"c": 1, "lambda": 2}
    with pytest.raises(ms.UnstableError):
        ms.verify(QUEUE, fast)
    assert ms.verify(QUEUE, fast, of="n", digits=17).ok
    back = ms.verify(QUEUE, fast, to="n == 0", start={"n": 3}, digits=17)
    assert back.ok
    close(back.reference["probability"], "1/8", 1e-16)


@pytest.mark.parametrize("name", ["bulk_service", "gimc", "mg1k", "vacations"])
@pytest.mark.parametrize("subject", SUBJECTS)
def test_batches_and_clocks_balance(name, subject):
    found = ms.verify(ms.example(name), digits=17, **SUBJECTS[subject])
    assert found.ok
    assert found.residual < 1e-12


def test_a_state_of_negligible_time_still_carries_its_flow():
    model = ms.Model(None, {"s": "0..2"})
    model.rule("turn", rate="1e25 if s == 1 else 1", do="s = (s + 1) % 3")
    found = ms.verify(model)
    assert found.ok
    assert "over 3 states" in repr(found)


def test_a_chain_too_large_to_read_raises_no_false_alarm(monkeypatch):
    monkeypatch.setattr(balance, "_BUDGET", 500)
    assert ms.verify(RETRIAL, digits=17).ok


def test_results_that_floats_cannot_hold_are_marked():
    asked = {"n - 1": "0.000", "n == 2000": "4.35e-603"}  # the second is 2**-2001
    found = ms.verify(QUEUE, HALF, digits=17, expect=asked)
    assert found.ok
    assert found.digits["n == 2000"] == 0
    assert "too small for floats" in repr(found)


def test_a_result_that_fails_is_not_verified():
    found = ms.verify(QUEUE, HALF, to="n >= 1100", digits=17)
    assert not found.ok
    assert "too large for a float" in found.failures[0]
    assert repr(found).endswith("NOT verified.")


@pytest.mark.parametrize(
    ("printed", "true", "place"),
    [
        ("66.18", "66.297584337", 3),
        ("66.30", "66.297584337", None),
        ("66.29", "66.297584337", None),  # cut off
        ("66.300", "66.297584337", 5),
        ("1.979259", "1.879259", 2),
        ("10.0", "9.996", None),
        ("9.99", "10.004", 3),
        ("1.9e30", "1.9014759003e30", None),
        ("1.9e29", "1.9014759003e30", 1),
        ("-0.25", "0.25", 1),
        ("0.000", "1e-9", None),
        ("0.000", "0.002", 1),
        ("inf", "inf", None),
        ("inf", "5", 1),
    ],
)
def test_the_first_wrong_digit(printed, true, place, wide):
    assert first_wrong_digit(Decimal(printed), mpmath.mpf(true), 30) == place


def test_expected_values():
    asked = {"size": "1.01", "waits": 0.5, "variance(n)": "2.000", "throughput(serve)": "0.50"}
    found = ms.verify(QUEUE, HALF, expect=asked)
    assert (found.ok, found.wrong, found.failures) == (False, {"size": 3}, [])


def test_a_long_expected_value_raises_the_precision():
    third = {"c": 1, "lambda": 0.25}
    assert ms.verify(QUEUE, third, expect={"size": "0." + "3" * 70}).ok
    assert ms.verify(QUEUE, third, expect={"size": "0." + "3" * 69 + "5"}).wrong == {"size": 70}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"expect": {"size": "1,5"}}, "not a decimal number"),
        ({"expect": {"size": float("nan")}}, "not a decimal number"),
        ({"expect": {"m": 1}}, 'unknown name "m"'),
        ({"of": "n", "expect": {"maen": 1}}, 'Did you mean "mean"'),
        ({"of": "n", "to": "n > 2"}, "for a maximum"),
        ({"start": {"n": 1}}, "for a maximum"),
        ({"digits": 0}, "digits"),
    ],
)
def test_bad_questions(options, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.verify(QUEUE, HALF, **options)


def miscompile(monkeypatch, subject, **changes):
    """Make one analysis compile other rules than it was given, at every precision."""
    module = importlib.import_module(f"markovspec.analyses.{subject}")
    name = "compile_model" if subject == "stationary" else "compile_from"
    compile_model = getattr(module, name)

    def faulty(model, *others):
        rules = {name: keys | changes.get(name, {}) for name, keys in model.rules.items()}
        other = ms.Model(model.parameters, model.variables, model.measures, rules=rules)
        return compile_model(other, *others)

    monkeypatch.setattr(module, name, faulty)


@pytest.mark.parametrize("subject", SUBJECTS)
@pytest.mark.parametrize(
    "fault",
    [
        {"serve": {"rate": "j * mu * 1.000001"}},
        {"retry": {"do": "n -= 1"}},
        {"block": {"when": "j == c and n < 3"}},  # states go missing, and the rest still balance
    ],
    ids=["rate", "target", "guard"],
)
def test_a_faulty_compiler_is_noticed(monkeypatch, subject, fault):
    miscompile(monkeypatch, subject, **fault)
    options = {"to": "n >= 3 and j == 0"} if subject == "first_passage" else SUBJECTS[subject]
    assert UNBALANCED in ms.verify(RETRIAL, digits=17, **options).failures


def test_a_faulty_solver_is_noticed(monkeypatch):
    from markovspec.analyses.methods import plain_truncation as truncated

    solve = truncated.solve_levels

    def faulty(*arguments, **options):
        solved = solve(*arguments, **options)
        solved.values[0] += solved.values[0] / 10**6
        return solved

    monkeypatch.setattr(truncated, "solve_levels", faulty)
    assert UNBALANCED in ms.verify(birth_death(1, 2, 5), digits=17).failures
    # Here that solver is the second algorithm.
    assert "second algorithm gives" in ms.verify(RETRIAL, digits=17).failures[0]


@pytest.mark.parametrize("subject", SUBJECTS)
def test_inaccurate_floats_are_noticed(monkeypatch, subject):
    monkeypatch.setattr(Float64, "export", lambda self, value: float(value) * (1 + 3e-8))
    found = ms.verify(QUEUE, HALF, digits=17, **SUBJECTS[subject])
    assert set(found.digits.values()) == {7}
    assert "floats and high precision disagree" in found.failures[0]


def two_clocks(service, **keys):
    serve = clock(service, "n -= 1", "n > 0") | keys
    return declare({"n": "0.."}, {"arrive": clock("erlang(2, 2)", "n += 1"), "serve": serve})


IN_SLOTS = {
    "arrive": {"probability": 0.3, "do": "n += 1"},
    "serve": clock("deterministic(2)", "n -= 1", "n > 0"),
}
# Models that the compiler rewrites, each with a law for "serve" that is slightly off.
REWRITTEN = {
    "a law that reads the state": (
        two_clocks("exponential(2 + min(n, 2))"),
        "exponential(2.001 + min(n, 2))",
    ),
    "copies": (two_clocks("erlang(2, 3)", copies="min(n, 2)"), "erlang(2, 3.001)"),
    "slots": (
        ms.Model(None, {"n": "0.."}, rules=IN_SLOTS, time="discrete"),
        "discrete([2, 3], [0.999, 0.001])",
    ),
}


def misreduce(monkeypatch, law):
    """Make the reductions give the core model of another service time, at every precision."""
    reduce_to_core = driver.reduce_to_core

    def faulty(source, *others):
        wrong = source.with_laws({"serve": parse(law, calls=[law.partition("(")[0]])})
        return reduce_to_core(replace(wrong, whole=source.whole), *others)

    monkeypatch.setattr(driver, "reduce_to_core", faulty)


@pytest.mark.parametrize("subject", SUBJECTS)
@pytest.mark.parametrize("name", REWRITTEN)
def test_a_faulty_reduction_is_noticed(monkeypatch, name, subject):
    model, wrong_law = REWRITTEN[name]
    sound = ms.verify(model, digits=17, **SUBJECTS[subject])
    assert sound.ok
    assert "The rules as declared, over" in repr(sound)
    misreduce(monkeypatch, wrong_law)
    faulty = ms.verify(model, digits=17, **SUBJECTS[subject])
    assert faulty.residual < 1e-12  # the rewritten rules balance
    assert any("the rules as declared give" in failure for failure in faulty.failures)


def test_a_faulty_reduction_of_a_general_clock_is_noticed_by_simulation(monkeypatch):
    misreduce(monkeypatch, "deterministic(1.2 / (1 + min(n, 2)))")
    found = ms.verify(two_clocks("deterministic(1 / (1 + min(n, 2)))"), digits=17)
    assert any(failure.startswith("n: a simulation gives") for failure in found.failures)


def test_firings_that_are_not_counted_are_noticed(monkeypatch):
    """The way back from the reduced rules to the user's loses a part of the services."""
    values = Quantity.values

    def faulty(self, *arguments):
        counted = values(self, *arguments)
        return counted * 0.6245 if self.rule == "serve" else counted

    monkeypatch.setattr(Quantity, "values", faulty)
    found = ms.verify(REWRITTEN["a law that reads the state"][0], digits=17)
    assert "throughput(serve): the rules as declared give 1, and not 0.6245." in found.failures
    assert 'The flows in and out of "n" differ.' in found.failures


def test_a_clock_of_the_wrong_length_breaks_littles_law(monkeypatch):
    model = ms.example("vacations")
    assert ms.verify(model, digits=17).ok
    counts = stages.counts
    monkeypatch.setattr(stages, "counts", lambda law, rate, *rest: counts(law, rate * 1.001, *rest))
    failures = ms.verify(model, digits=17).failures
    assert 'Little\'s law fails for the clock of rule "come_back".' in failures


def test_a_clock_that_can_be_dropped_raises_no_false_alarm():
    rules = {
        "arrive": rule("0.5", "n += 1"),
        "serve": clock("deterministic(1)", "n -= 1", "n > 0"),
        "wipe": rule("0.1", "n = 0"),
    }
    assert ms.verify(declare({"n": "0.."}, rules), digits=17).ok


@pytest.mark.parametrize("arrivals", [None, ["arrive", "block"]])
def test_a_wrong_mean_wait_breaks_littles_law(monkeypatch, arrivals):
    wait, light = {"of": "n", "arrivals": arrivals}, {"lambda": 2}
    assert ms.verify(RETRIAL, light, digits=17, wait=wait).ok
    mean = WaitingTime.mean
    monkeypatch.setattr(WaitingTime, "mean", lambda self: mean(self) * 1.000001)
    assert (
        "Little's law fails for the wait."
        in ms.verify(RETRIAL, light, digits=17, wait=wait).failures
    )
