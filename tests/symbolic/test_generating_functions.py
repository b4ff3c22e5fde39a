"""Formulas by generating functions, for declared and for open laws."""

import json
import pickle
from pathlib import Path

import pytest
import sympy

import brute_clocks
import markovspec as ms
from conftest import clock, close, rule
from markovspec.cli import main
from markovspec.formulas.common.evaluation import value_at
from markovspec.formulas.common.method import Answer
from markovspec.formulas.generating_functions.means import ByGeneratingFunctions
from models import EITHER, PARAMETERS, QUEUE, RETRIAL, SERVER, named

CASES = json.loads((Path(__file__).parents[1] / "data" / "formulas.json").read_text())
S, HALF, R = sympy.Dummy(), sympy.Rational(1, 2), sympy.Rational
LAWS = {  # the transform, and the k-th moment
    "uniform(0.2, 1.4)": (
        (sympy.exp(-S / 5) - sympy.exp(-7 * S / 5)) / (R(6, 5) * S),
        lambda k: (R(7, 5) ** (k + 1) - R(1, 5) ** (k + 1)) / (R(6, 5) * (k + 1)),
    ),
    "deterministic(0.9)": (sympy.exp(-R(9, 10) * S), lambda k: R(9, 10) ** k),
    "gamma(0.5, 0.8)": ((1 + S / R(4, 5)) ** -HALF, lambda k: sympy.rf(HALF, k) / R(4, 5) ** k),
    "erlang(2, 3)": ((1 + S / 3) ** -2, lambda k: sympy.rf(2, k) / 3**k),
    "erlang(3, 4)": ((1 + S / 4) ** -3, lambda k: sympy.rf(3, k) / 4**k),
    "erlang(2, 1)": ((1 + S) ** -2, lambda k: sympy.rf(2, k)),
    "discrete([1, 3], [0.75, 0.25])": (
        (3 * sympy.exp(-S) + sympy.exp(-3 * S)) / 4,
        lambda k: R(3 + 3**k, 4),
    ),
}


def concrete(formula, values, laws):
    for name, law in laws.items():
        transform, moment = LAWS[law]
        formula = formula.replace(sympy.Function(f"{name}_lst"), sympy.Lambda(S, transform))
        formula = formula.subs({sympy.Symbol(f"{name}_{k}"): moment(k) for k in range(1, 7)})
    formula = formula.replace(
        lambda x: isinstance(x, sympy.Subs | sympy.Derivative), lambda x: x.doit()
    )
    return formula.xreplace({sympy.Symbol(k): R(str(v)) for k, v in values.items()})


def number(expr):
    return value_at(expr, {})


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["model"] + " open" * ("laws" in case))
def test_known_formulas(case):
    laws = case.get("laws", {})
    found = ms.closed_form(named(case["model"]), case["values"], arbitrary=list(laws))
    pairs = [(found.measures[name], true) for name, true in case["measures"].items()]
    pairs += [
        (found.variance("n"), case["variance"]),
        (found.pgf("n", HALF), case["pgf_at_one_half"]),
    ]
    for formula, true in pairs:
        close(float(number(concrete(formula, case["at"], laws))), true, 1e-9)


def test_the_mean_orbit_as_in_the_books():
    """Falin and Templeton, Retrial Queues, section 1.2."""
    found = ms.closed_form(named("mg1_retrial"), arbitrary=True)
    lam, theta, first, second = sympy.symbols("lambda theta serve_1 serve_2")
    book = lam**2 * second / (2 * (1 - lam * first)) + lam**2 * first / (theta * (1 - lam * first))
    assert sympy.cancel(found.mean("orbit") - book) == 0
    assert sympy.count_ops(found.mean("orbit")) <= sympy.count_ops(book)
    assert found.assumptions == [lam * first < 1]
    assert "where rho = lambda*serve_1" in repr(found)
    assert r"\mathrm{E}[S^{2}]" in found.latex() and "Laplace-Stieltjes" in found.latex()
    assert "P0'(z) = " in found.explain() and "sum to 1" in found.explain()
    assert pickle.loads(pickle.dumps(found)).measures == found.measures


@pytest.mark.parametrize(
    ("name", "condition"),
    [
        ("mg1_retrial", "lambda*serve_1 < 1"),
        ("vacation_retrial", "lambda*(p*return_1 + serve_1) < 1"),
        ("general_retrial_time", "lambda*serve_1 < retry_lst(lambda)"),
        ("resumed_service", "lambda*serve_1*(alpha*repair_1 + 1) < 1"),
        ("slotted_retrial", "p*serve_1 < 1"),
    ],
)
def test_stability_for_open_laws(name, condition):
    assert repr(ms.stability(named(name), arbitrary=True)).startswith(f"Stable if {condition}.")


THREE = SERVER | {"s": "0..2"}
OTHER = "erlang(3, 4)"
IN_SLOTS = "discrete([1, 3], [0.75, 0.25])"
SLOTTED = {
    "serve": clock(IN_SLOTS, "s = 0", "s == 1"),
    "block": {"probability": "lam", "do": "n += 1", "when": "s == 1"},
    "arrive": {"probability": "lam", "do": "s = 1", "when": "s == 0"},
}
FROM_ORBIT = {"do": "n -= 1; s = 1", "when": "s == 0 and n > 0"}
RENEWAL = {"arrive": clock("erlang(2, 1)", "n += 1")}
VARIANTS = {
    "constant retrials": (SERVER, RETRIAL | {"retry": {"rate": "theta"} | FROM_ORBIT}),
    "linear retrials": (SERVER, RETRIAL | {"retry": {"rate": "1.8 + n * theta"} | FROM_ORBIT}),
    "an optional second phase": (
        THREE,
        RETRIAL
        | {
            "serve": clock("erlang(2, 3)", "s = 2 * k", "s == 1", **EITHER),
            "more": clock(OTHER, "s = 0", "s == 2"),
        },
    ),
    "feedback": (
        SERVER,
        RETRIAL | {"serve": clock("erlang(2, 3)", "s = 0; n += k", "s == 1", **EITHER)},
    ),
    "balking, with failed retrials written out": (
        SERVER,
        RETRIAL
        | {"block": rule("lam * g", "n += 1", "s == 1"), "fail": rule("n * theta", "", "s == 1")},
    ),
    "starting failures": (
        THREE,
        RETRIAL
        | {
            "arrive": rule(
                "lam * (p if k == 1 else 1 - p)", "s = 1 + k; n += k", "s == 0", each="k in 0..1"
            ),
            "retry": rule(
                "n * theta * (p if k == 1 else 1 - p)",
                "s = 1 + k; n += k - 1",
                "s == 0",
                each="k in 0..1",
            ),
            "repair": clock(OTHER, "s = 0", "s == 2"),
        },
    ),
    "orbit search": (
        SERVER,
        RETRIAL
        | {"serve": clock("erlang(2, 3)", "s = k * (n > 0); n -= k * (n > 0)", "s == 1", **EITHER)},
    ),
    "outgoing calls": (
        THREE,
        RETRIAL | {"call": rule("g", "s = 2", "s == 0"), "talk": clock(OTHER, "s = 0", "s == 2")},
    ),
    "vacations when the orbit is empty": (
        THREE,
        RETRIAL
        | {
            "serve": clock("erlang(2, 3)", "s = 2 * (n == 0)", "s == 1"),
            "rest": clock(OTHER, "s = 0", "s == 2"),
        },
    ),
    "disasters in a retrial queue": (
        SERVER,
        RETRIAL | {"clear": rule("p", "n = 0; s = 0", "s == 1")},
    ),
    "breakdowns that lose the customer": (
        THREE,
        RETRIAL | {"fail": rule("p", "s = 2", "s == 1"), "repair": clock(OTHER, "s = 0", "s == 2")},
    ),
    "general retrials and paused service": (
        THREE,
        RETRIAL
        | {
            "retry": {"after": OTHER} | FROM_ORBIT,
            "serve": clock("erlang(2, 3)", "s = 0", "s > 0", pause="s == 2"),
            "fail": rule("p", "s = 2", "s == 1"),
            "repair": rule("4 * g", "s = 1", "s == 2"),
        },
    ),
    "Poisson batches": (
        {"n": "0.."},
        QUEUE | {"arrive": rule("lam * poisson(k, g)", "n += k", each="k in 0..")},
    ),
    "disasters": ({"n": "0.."}, QUEUE | {"clear": rule("p", "n = 0", "n > 0")}),
    "an N-policy with a setup": (
        THREE,
        {
            "arrive": rule("lam", "n += 1; s = 2 if s == 0 and n == 2 else s"),
            "serve": clock("erlang(2, 3)", "n -= 1; s = n > 1", "s == 1"),
            "prepare": clock(OTHER, "s = 1", "s == 2"),
        },
    ),
    "service in pairs": ({"n": "0.."}, QUEUE | {"serve": clock("erlang(2, 3)", "n -= 2", "n > 1")}),
    "a finite room": ({"n": "0..3"}, QUEUE | {"arrive": rule("lam", "n += 1", "n < 3")}),
    "GI/M/1": ({"n": "0.."}, RENEWAL | {"serve": rule("theta", "n -= 1", "n > 0")}),
    "GI/M/2": ({"n": "0.."}, RENEWAL | {"serve": rule("theta * min(n, 2)", "n -= 1")}),
    "slots": (
        {"n": "0.."},
        {
            "serve": clock(IN_SLOTS, "n -= 1", "n > 0"),
            "arrive": {"probability": "lam", "do": "n += 1"},
        },
    ),
    "slots and classical retrials": (
        SERVER,
        SLOTTED | {"retry": {"probability": "1 - p**n"} | FROM_ORBIT},
    ),
    "slots and general retrials": (SERVER, SLOTTED | {"retry": {"after": IN_SLOTS} | FROM_ORBIT}),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_against_a_brute_force_chain(name):
    (variables, rules), slotted = VARIANTS[name], name.startswith("slots")
    model = ms.Model(
        PARAMETERS, variables, rules=rules, time="discrete" if slotted else "continuous"
    )
    chain = brute_clocks.from_rules(variables, rules, PARAMETERS, slotted=slotted, top={"n": 70})
    found, laws = (
        ms.closed_form(model, arbitrary=True),
        {k: r["after"] for k, r in rules.items() if "after" in r},
    )
    where = "s == 1" if "s" in variables else "n > 0"
    pairs = [
        (found.mean("n"), chain.mean("n")),
        (found.mean("n**2"), chain.mean("n**2")),
        (found.probability(where), chain.mean(where)),
        (found.probability("n == 1"), chain.mean("n == 1")),
        (found.pgf("n", HALF, where=where), chain.mean(f"0.5**n * ({where})")),
        (found.throughput("serve"), brute_clocks.firings(chain, "serve")),
    ]
    values = dict(PARAMETERS)
    for equation in (x for x in found.assumptions if isinstance(x, sympy.Eq)):
        (root,) = (gap := concrete(equation.lhs - equation.rhs, values, laws)).free_symbols
        ends = (-0.999, -0.001) if (root < 0) in found.assumptions else (0.001, 0.999)
        near = sympy.nsolve(gap, ends, solver="bisect", verify=False)
        values[root.name] = sympy.nsolve(gap, near, prec=270)
    for formula, true in pairs:
        close(float(number(concrete(formula, values, laws))), true, 1e-7)


def test_an_open_batch_law():
    """Falin and Templeton, section 3.1. The second batch has 1 or 3 customers."""
    found = ms.closed_form(named("batch_mg1_retrial"), arbitrary=["arrive", "serve"])
    rules = named("batch_mg1_retrial").rules
    rules["arrive"] |= {"each": "k in 1..3", "rate": "lambda * (k != 2) / 2"}
    true = ms.stationary(ms.Model(named("batch_mg1_retrial").parameters, SERVER, rules=rules)).mean(
        "n"
    )
    values = {"lambda": 0.3, "theta": 0.5, "arrive_1": 2, "arrive_2": 5, "serve_1": 1, "serve_2": 1}
    close(float(concrete(found.mean("n"), values, {})), true)
    assert "arrive_1*lambda*serve_1 < 1" in map(str, found.assumptions)


@pytest.mark.parametrize("law", ["weibull(a, 1)", "lognormal(-0.5, a / 3)", "pareto(a + 3, 0.5)"])
def test_declared_laws_keep_their_shapes(law):
    model = ms.Model(
        PARAMETERS | {"a": 2}, SERVER, rules=RETRIAL | {"serve": clock(law, "s = 0", "s == 1")}
    )
    formula = concrete(ms.closed_form(model).mean("n"), PARAMETERS | {"a": 1.5}, {})
    close(float(formula), ms.stationary(model, {"a": 1.5}, tol=1e-8).mean("n"), 1e-7)


def test_a_paused_gamma_law_keeps_its_shape():
    model = named("resumed_service")
    rules = model.rules | {"serve": model.rules["serve"] | {"after": "gamma(r, r)"}}
    model = ms.Model(model.parameters | {"r": 2}, model.variables, model.measures, rules=rules)
    found = ms.closed_form(model)
    true = ms.stationary(model, {"r": 0.5}).mean("n")
    close(float(concrete(found.mean("n"), model.parameters | {"r": 0.5}, {})), true)
    assert not any(isinstance(x, sympy.Eq) for x in found.assumptions)


def test_a_referee_checks_a_formula():
    found = ms.closed_form(named("mg1_retrial"), arbitrary=True)
    assert found.check(
        "orbit", "lambda**2 * serve_2 / (2 - 2 * rho) + lambda * rho / (theta * (1 - rho))"
    )
    assert found.check("n == 0 and j == 0", found.probability("n == 0 and j == 0")).identical
    wrong = found.check(
        "orbit", "lambda**2 * (serve_1**2 + serve_1 / theta) / (1 - lambda * serve_1)"
    )
    assert wrong.identical is False and "differs" in repr(wrong)
    v = wrong.values
    close(
        wrong.printed,
        v["lambda"] ** 2
        * (v["serve_1"] ** 2 + v["serve_1"] / v["theta"])
        / (1 - v["lambda"] * v["serve_1"]),
    )
    general = ms.closed_form(named("general_retrial_time"), arbitrary=True)
    assert general.check("n == 0 and s == 0", "1 - lambda * serve_1 / retry_lst(lambda)")
    assert not general.check("n == 0 and s == 0", "retry_lst(lambda) - lambda * serve_1")
    with pytest.raises(ms.ModelError, match='unknown name "mu"'):
        found.check("orbit", "lambda / mu")


def test_a_formula_that_fails_its_check_is_not_shown(monkeypatch):
    found = ms.closed_form(named("mg1_retrial"), arbitrary=True)
    monkeypatch.setattr(ByGeneratingFunctions, "mean", lambda *_: Answer(sympy.Symbol("theta")))
    with pytest.raises(ms.AccuracyError, match="failed its check"):
        found.mean("n")


@pytest.mark.parametrize(
    ("name", "arbitrary", "message"),
    [
        ("mmc_retrial", ["serve"], "clock or of a batch"),
        ("mg1_retrial", ["serv"], "unknown rule"),
        ("mg1_retrial", 3, "list of rules"),
        ("erlang_servers", True, "cannot be left open"),
        ("bmap_disasters", True, "round in a circle"),
    ],
)
def test_what_cannot_be_left_open(name, arbitrary, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.closed_form(named(name), arbitrary=arbitrary)


def test_the_command(capsys):
    assert main(["solve", "mg1_retrial", "--closed-form", "--arbitrary", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["measures"]["busy"] == "lambda*serve_1"
    assert (
        main(["solve", "resumed_service", "--closed-form", "--arbitrary", "repair", "--latex"]) == 0
    )
    assert r"\mathrm{E}[R^{2}]" in capsys.readouterr().out
    assert main(["stability", "mg1_retrial", "--arbitrary"]) == 0
    assert "lambda*serve_1 < 1" in capsys.readouterr().out
