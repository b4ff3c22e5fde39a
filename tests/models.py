"""Single-server models from the retrial literature, as variations of one set of rules."""

import markovspec as ms
from conftest import clock, rule

SERVER = {"n": "0..", "s": "0..1"}
RETRIAL = {
    "arrive": rule("lam", "s = 1", "s == 0"),
    "block": rule("lam", "n += 1", "s > 0"),
    "retry": rule("n * theta", "n -= 1; s = 1", "s == 0"),
    "serve": clock("erlang(2, 3)", "s = 0", "s == 1"),
}
QUEUE = {"arrive": rule("lam", "n += 1"), "serve": clock("erlang(2, 3)", "n -= 1", "n > 0")}
PARAMETERS = {"lam": 0.4, "theta": 0.9, "p": 0.3, "g": 0.7}
EITHER = {"each": "k in 0..1", "weight": "p if k == 1 else 1 - p"}


def _with_lambda(parameters, variables, rules, measures):
    rules = {
        name: keys | ({"rate": keys["rate"].replace("lam", "lambda")} if "rate" in keys else {})
        for name, keys in rules.items()
    }
    return ms.Model(parameters, variables, measures, rules=rules)


_OWN = {
    "counted_retrial": _with_lambda(
        {"lambda": 2, "mu": 1, "theta": 0.5, "h": 0, "c": 3},
        {"n": "0..", "j": "0..c"},
        {
            "arrive": rule("lam", "j += 1", "j < c"),
            "block": rule("lam", "n += 1", "j == c"),
            "serve": rule("j * mu", "j -= 1"),
            "retry": rule("n * theta", "n -= 1; j += 1", "j < c"),
            "fail": rule("n * theta * (1 - h)", "", "j == c"),
            "give_up": rule("n * theta * h", "n -= 1", "j == c"),
        },
        {"orbit": "n"},
    ),
    "mg1": _with_lambda(
        {"lambda": 0.7, "r": 2, "nu": 2},
        {"n": "0.."},
        QUEUE | {"serve": clock("gamma(r, nu)", "n -= 1", "n > 0")},
        {"size": "n", "empty": "n == 0"},
    ),
    "batch_mg1_retrial": _with_lambda(
        {"lambda": 0.3, "p": 0.6, "theta": 0.5, "d": 1},
        SERVER,
        {
            "arrive": rule("lam * geometric(k, p)", "n += k - 1 + s; s = 1", each="k in 1.."),
            "retry": RETRIAL["retry"],
            "serve": clock("deterministic(d)", "s = 0", "s == 1"),
        },
        {"orbit": "n", "busy": "s"},
    ),
    "vacation_retrial": _with_lambda(
        {"lambda": 0.5, "theta": 0.7, "p": 0.3, "d": 1, "a": 0.5, "b": 1.5},
        SERVER | {"s": "0..2"},
        RETRIAL
        | {
            "serve": clock("deterministic(d)", "s = 2 * k", "s == 1", **EITHER),
            "return": clock("uniform(a, b)", "s = 0", "s == 2"),
        },
        {"orbit": "n", "resting": "s == 2"},
    ),
    "general_retrial_time": _with_lambda(
        {"lambda": 0.5, "a": 0.4, "r": 2, "nu": 2},
        SERVER,
        RETRIAL
        | {
            "retry": clock("deterministic(a)", "n -= 1; s = 1", "s == 0 and n > 0"),
            "serve": clock("gamma(r, nu)", "s = 0", "s == 1"),
        },
        {"orbit": "n", "busy": "s"},
    ),
}


def named(name, **laws):
    """One of the models above, or an example; with other laws for some of its rules."""
    model = _OWN.get(name) or ms.example(name)
    if not laws:
        return model
    rules = {k: keys | ({"after": laws[k]} if k in laws else {}) for k, keys in model.rules.items()}
    return ms.Model(model.parameters, model.variables, model.measures, rules=rules)
