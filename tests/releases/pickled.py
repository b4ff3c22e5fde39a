"""One small result of each kind, and what is asked of it after it has been through `pickle`.

`record.py` stores the pickles and the answers of a release. A stored pickle names classes, their
fields and public methods, so these cases cover each feature of the language that has its own.
"""

import contextlib
import json
import pickle
import tempfile
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.stats
import sympy

import markovspec as ms


class Case(NamedTuple):
    make: Callable[[], Any]
    ask: Callable[[Any], list[Any]]


def queue(**serve):
    """A single server with room for four. The keywords replace its exponential service."""
    rules = {
        "arrive": {"when": "n < 4", "rate": "lam", "do": "n += 1"},
        "serve": {"when": "n > 0", "do": "n -= 1"} | (serve or {"rate": "mu"}),
    }
    return ms.Model({"lam": "1/2", "mu": 1}, {"n": "0..4"}, {"size": "n"}, rules=rules)


def retrial():
    rules = {
        "arrive": {"when": "s == idle", "rate": "lam", "do": "s = busy"},
        "block": {"when": "s == busy", "rate": "lam", "do": "n += 1"},
        "retry": {"when": "s == idle", "rate": "n * theta", "do": "n -= 1; s = busy"},
        "give_up": {"when": "s == busy", "rate": "n / 10", "do": "n -= 1"},
        "serve": {"when": "s == busy", "rate": 1, "do": "s = idle"},
    }
    variables = {"n": "0..", "s": ["idle", "busy"]}
    return ms.Model({"lam": 0.4, "theta": 2}, variables, {"orbit": "n"}, rules=rules)


def endless_queue():
    rules = {
        "arrive": {"rate": "lam", "do": "n += 1"},
        "serve": {"when": "n > 0", "rate": "mu", "do": "n -= 1"},
    }
    return ms.Model({"lam": 0.5, "mu": 1}, {"n": "0.."}, {"size": "n"}, rules=rules)


def in_slots():
    rules = {
        "serve": {"when": "n > 0", "after": "discrete([1, 2], b)", "do": "n -= 1"},
        "arrive": {"when": "n < 4", "probability": 0.3, "do": "n += 1"},
    }
    return ms.Model({"b": [0.5, 0.5]}, {"n": "0..4"}, rules=rules, time="discrete")


def with_breakdowns():
    """It has a pause, a restart, a weighted family, an assumption, a start and a level."""
    rules = {
        "arrive": {"each": "k in 1..", "rate": "geometric(k, p) / 4", "do": "n = min(n + k, 3)"},
        "fail": {"when": "up == 1", "rate": 0.1, "do": "up = 0"},
        "mend": {"when": "up == 0", "rate": 1, "do": "up = 1"},
        "upset": {"rate": 0.05, "restart": "serve"},
        "serve": {
            "when": "n > 0",
            "pause": "up == 0",
            "after": "erlang(2, 3)",
            "each": "done in 0..1",
            "weight": "0.8 if done == 1 else 0.2",
            "do": "n -= done",
        },
    }
    variables = {"n": "0..3", "up": "0..1"}
    options = {"assume": ["p <= 1"], "start": {"up": 1}, "level": "n", "title": "Breakdowns"}
    return ms.Model({"p": 0.75}, variables, rules=rules, **options)


def raised(call):
    try:
        call()
    except ms.MarkovSpecError as error:
        return error
    raise AssertionError("no error was raised")


def of_law(law):
    return [law.mean(), law.pmf(1), law.sf(2), law.quantile(0.9)]


def of_states(averages):
    return [averages.mean("n"), averages.probability("n == 1")]


def of_time(time):
    return [time.mean(), time.moment(2), time.cdf(2)]


def of_error(error):
    public = [kind.__name__ for kind in type(error).__mro__ if kind.__name__ in ms.__all__]
    return [*public, str(error)]


def at_a_point(formula):
    point = {"lam": sympy.Rational(1, 3), "mu": 2, "theta": 3, "k": 5}
    return formula.subs({symbol: point[symbol.name] for symbol in formula.free_symbols})


def ends(interval):
    return [interval.low, interval.high]


def solved(model):
    return Case(lambda: ms.stationary(model()), of_states)


def orbit_wait():
    return ms.waiting_time(retrial(), of="n", count=["retry"])


def course():
    return ms.transient(queue(), times=np.array([0.5, 2.0]), start={"n": 1})


def simulation():
    """A simulated wait holds the model with its clocks."""
    model = queue(after="erlang(2, 2)")
    return ms.simulate(model, events=10_000, of="n", wait={"of": "n", "order": "fifo"})


def checked_certificate():
    certificate = ms.certify(queue())
    certificate.mean("n")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        certificate.save("queue.json")
        return ms.check_certificate("queue.json")


CASES = {
    "stationary": solved(retrial),
    "stationary-slots": solved(in_slots),
    "stationary-copies": solved(lambda: queue(after="erlang(2, 2)", copies="min(n, 2)")),
    "stationary-pause": solved(with_breakdowns),
    "stationary-listed-times": solved(lambda: queue(after=[0.5, 0.8, 1.7])),
    "stationary-weighted-times": solved(lambda: queue(after={0.5: 0.25, 1: 0.75})),
    "stationary-listed-rates": solved(lambda: queue(after="hyperexponential([.5, .5], [mu, 4])")),
    "stationary-state-law": solved(lambda: queue(after="deterministic(1 / min(n, 2))")),
    "stationary-scipy": solved(lambda: queue(after=scipy.stats.uniform(0, 2))),
    "stationary-digits": Case(lambda: ms.stationary(queue(), digits=25), of_states),
    "stationary-exact": Case(
        lambda: ms.stationary(queue(), {"lam": Fraction(1, 3)}, exact=True), of_states
    ),
    "before": Case(lambda: ms.stationary(retrial()).before("block"), of_states),
    "after": Case(lambda: ms.stationary(in_slots()).after("serve"), of_states),
    "distribution": Case(lambda: ms.stationary(retrial()).distribution("n"), of_law),
    "distribution-before": Case(
        lambda: ms.stationary(queue()).before("serve").distribution(sympy.Symbol("n")), of_law
    ),
    "transient": Case(course, lambda result: [*result.mean("n"), *result.accumulated("n")]),
    "transient-from-a-result": Case(
        lambda: ms.transient(queue(), {"lam": 2}, times=[1], start=ms.stationary(queue())),
        lambda result: [*result.mean("n")],
    ),
    "transient-distributions": Case(
        lambda: course().distribution("n"), lambda laws: [*laws.mean(), *laws.pmf(1)]
    ),
    "transient-distribution": Case(lambda: course().distribution("n")[1], of_law),
    "transient-slice": Case(lambda: course().distribution("n")[1:], lambda laws: [*laws.mean()]),
    "passage": Case(lambda: ms.first_passage(retrial(), to="n > 1"), of_time),
    "passage-slots": Case(lambda: ms.first_passage(in_slots(), to="n == 2"), of_time),
    "wait": Case(lambda: ms.waiting_time(queue(), of="n", order={"serve": "fifo"}), of_time),
    "wait-given": Case(lambda: orbit_wait().given("retry"), of_time),
    "wait-count": Case(lambda: orbit_wait().count, lambda law: [law.mean(), law.pmf(1)]),
    "maximum": Case(lambda: ms.max_level(retrial(), of="n"), of_law),
    "stability": Case(
        lambda: ms.stability(endless_queue()),
        lambda result: [str(result.condition), result.critical("lam")],
    ),
    "generator": Case(
        lambda: ms.generator(endless_queue()),
        lambda result: [at_a_point(result.block("k", "k - 1")[0, 0])],
    ),
    "closed-form": Case(
        lambda: ms.closed_form(endless_queue()), lambda result: [at_a_point(result.mean("n"))]
    ),
    "closed-form-distribution": Case(
        lambda: ms.closed_form(endless_queue()).distribution("n"),
        lambda law: [at_a_point(law.pmf(2))],
    ),
    "certify": Case(lambda: ms.certify(queue()), lambda result: ends(result.mean("n"))),
    "certify-maximum": Case(lambda: ms.certify(queue(), of="n"), lambda result: ends(result.sf(2))),
    "certify-passage": Case(
        lambda: ms.certify(queue(), to="n == 2"), lambda result: ends(result.mean())
    ),
    "certify-interval": Case(lambda: ms.certify(queue()).mean("n"), ends),
    "certify-checked": Case(checked_certificate, lambda checked: ends(checked.claims["size"])),
    "simulate-wait": Case(
        simulation,
        lambda run: [
            *ends(run.measures["size"]),
            *ends(run.maximum.sf(2)),
            *ends(run.wait.mean()),
            *ends(run.wait.probability("serve")),
            run.wait.count.mean().value,
        ],
    ),
    "verify-expect": Case(
        lambda: ms.verify(queue(), digits=20, expect={"size": "0.85"}),
        lambda result: [result.ok, result.wrong["size"], result.reference["size"]],
    ),
    "optimize-real": Case(
        lambda: ms.optimize(queue(), minimize="size + mu", over={"mu": (0.5, 3)}),
        lambda best: [best.values["mu"], best.objective, best.measures["size"]],
    ),
    "error-model": Case(lambda: raised(lambda: ms.stationary(queue(), {"nu": 1})), of_error),
    "error-unstable": Case(
        lambda: raised(lambda: ms.stationary(endless_queue(), {"lam": 2})), of_error
    ),
    "error-accuracy": Case(lambda: raised(lambda: ms.stationary(queue(), tol=1e-30)), of_error),
    "error-limit": Case(lambda: raised(lambda: ms.stationary(queue(), digits=10**5)), of_error),
    "error-no-proof": Case(
        lambda: raised(lambda: ms.certify(queue(), of="n", idle="n < 2")), of_error
    ),
    "error-no-formula": Case(
        lambda: raised(lambda: ms.closed_form(endless_queue()).mean("sqrt(n)")), of_error
    ),
}


def answers(name, result):
    """The answers of one case, as floats and text."""
    return [x if isinstance(x, str) else float(x) for x in CASES[name].ask(result)]


def record(folder):
    """Write each case's pickle, and all the answers.

    The work that a pickle may hold beside the call is left out. Only the code that wrote it reads
    it, it is large, and it names the files of the machine.
    """
    stored = {}
    for name, case in CASES.items():
        result = case.make()
        with mock.patch("markovspec._pickling._dump_work", return_value=None):
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(result, 4))
        stored[name] = answers(name, result)
    lines = (f" {json.dumps(name)}: {json.dumps(numbers)}" for name, numbers in stored.items())
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
