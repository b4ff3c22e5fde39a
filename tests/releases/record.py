"""What users can rely on, read off the installed markovspec.

`python tests/releases/record.py NAME` stores it in the folder NAME, with model files, sweep
checkpoints, certificates and pickles as this code writes them. Do that once for each release; the
tests then hold all later code to every such folder.
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import io
import json
import operator
import os
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.stats

import markovspec as ms
from markovspec import plots, solvers, stationary
from markovspec.cli import main
from markovspec.cli.commands import COMMANDS

COMMAND_LINES = [
    "solve mmc_retrial --of n",
    "solve mmc --closed-form",
    "solve mmc --set lambda=100",
    "solve mmc --no-such-option",
    "show mmc_retrial",
    "show finite_retrial",
    "stability mmc_retrial --explain --critical lambda",
    "stability mmc --set lambda=100",
    "max-level mmc_retrial sf(3)",
    "passage mmc_retrial --to n>3 --avoid j==9 --times 1,2 moment(2)",
    "transient mmc_retrial --times 1,2",
    "verify mmc --digits 20",
    "verify mmc_retrial --digits 20 --expect orbit=1.5",
    "simulate mmc --set lambda=1 --events 100000 --of n",
    "sweep mmc_retrial --over lambda=1,100",
    "sweep mmc_retrial --over lambda=1,2 --max-level n",
    "export mmc_retrial q.mtx --levels 3",
    "wait mmc --of max(n-c,0) --times 1",
    "certify mmc --expect size=1 --explain",
    "examples",
    "examples mmc",
    "examples --tables artalejo_rajagopalan_sivasamy",
]
FIRST_CALLS = """closed_form example export first_passage generator load loads max_level optimize
sensitivity simulate stability stationary sweep transient verify plots.blocks plots.curves
plots.diagram plots.heat_map plots.stable_region solvers.finite_qbd solvers.g_matrix solvers.ldqbd
solvers.qbd solvers.r_matrix solvers.stationary_vector"""
MEAN = "mean"
PICKLED = ("model", "report", "verify", "simulate", "optimize")


def signature(function):
    """Each parameter's kind, and its default as text."""
    return {
        name: [found.kind.name, None if found.default is found.empty else repr(found.default)]
        for name, found in inspect.signature(function).parameters.items()
        if name != "self"
    }


def members(value):
    """The public members, with the signature of each that is a method."""
    names = [name for name in dir(value) if not name.startswith("_")]
    found = {name: inspect.getattr_static(value, name) for name in names}
    return {k: signature(v) if inspect.isfunction(v) else None for k, v in found.items()}


def results():
    """One object of each kind that a public call returns."""
    model, queue = ms.example("mmc_retrial"), ms.example("mmc")
    solved, formulas = ms.stationary(model), ms.closed_form(queue)
    simulated = ms.simulate(queue, {"lambda": 1}, events=100_000, of="n")
    return {
        "model": model,
        "stationary": solved,
        "before": solved.before("serve"),
        "distribution": solved.distribution("n"),
        "report": solved.report,
        "max_level": ms.max_level(model),
        "first_passage": ms.first_passage(model, to="n > 3"),
        "transient": ms.transient(model, times=[1]),
        "stability": ms.stability(model),
        "generator": ms.generator(model),
        "closed_form": formulas,
        "formula distribution": formulas.distribution("n"),
        "verify": ms.verify(queue, digits=20),
        "simulate": simulated,
        "estimate": next(iter(simulated.measures.values())),
        "simulated maximum": simulated.maximum,
        "waiting_time": ms.waiting_time(model, of="n"),
        "certify": ms.certify(queue),
        "interval": ms.certify(queue).mean("n"),
        "certified maximum": ms.certify(queue, of="n"),
        "certified passage": ms.certify(queue, to="n > 3"),
        "optimize": ms.optimize(model, minimize="c", over={"c": range(1, 7)}),
    }


def keys(data, path=""):
    """The path of each key in JSON data."""
    if isinstance(data, list):
        return sorted({key for item in data for key in keys(item, f"{path}[]")})
    if not isinstance(data, dict):
        return []
    return sorted(p for k, v in data.items() for p in (f"{path}/{k}", *keys(v, f"{path}/{k}")))


def command(line):
    out = io.StringIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        status = main([*line.split(), "--json"])
    return {"status": status, "keys": keys(json.loads(out.getvalue() or "null"))}


def surface():
    modules = {"": ms, "plots.": plots, "solvers.": solvers}
    named = {p + n: getattr(module, n) for p, module in modules.items() for n in module.__all__}
    errors = {k: v for k, v in named.items() if k.endswith("Error")}
    return {
        "calls": {k: signature(v) for k, v in named.items() if callable(v) and k not in errors},
        "errors": {k: [base.__name__ for base in v.__mro__] for k, v in errors.items()},
        "limits": dict.fromkeys(dataclasses.asdict(ms.limits)),
        "results": {name: members(value) for name, value in results().items()},
        "options": {name: sorted(found.options) for name, found in COMMANDS.items()},
        "commands": {line: command(line) for line in COMMAND_LINES},
    }


# A checkpoint holds a digest of the code of these functions, so they must stay as they are.
def _ask(model, values, of="n", solve=None):
    return {MEAN: getattr((solve or stationary)(model, values), MEAN)(of)}


def _ask_all(model, values):
    calls = [getattr(ms, name) for name in ("max_level", "stationary")]
    return calls[1](model, values).mean("n")


def sweeps():
    """By name, the arguments of sweeps that between them use all that a checkpoint records."""
    model = ms.example("mmc_retrial")
    functions = [operator.attrgetter(name)(ms) for name in FIRST_CALLS.split()]
    from_scipy = ms.Model({"lambda": 0.5}, {"n": "0..4"})
    from_scipy.rule("arrive", when="n < 4", rate="lambda", do="n += 1")
    from_scipy.rule("serve", when="n > 0", after=scipy.stats.uniform(0, 2), do="n -= 1")
    load = {"lambda": [0.25, 0.5]}
    return {
        "measures": (model, {"lambda": [1, 2.5, 100], "c": [4, 5]}, {"values": {"theta": "1/3"}}),
        "digits": (model, load, {"of": ["n", "j == c"], "digits": 30}),
        "maximum": (model, load, {"max_level": "n", "tol": 1e-8}),
        "families": (ms.example("batch_negative"), load, {}),
        "tables": (ms.example("bmap_disasters"), {"d": np.array([0.25, 0.5])}, {}),
        "scipy": (from_scipy, load, {}),
        "function": (model, load, {"of": _ask}),
        "partial": (model, load, {"of": functools.partial(_ask, of="j", solve=ms.stationary)}),
        "closure": (model, load, {"of": lambda m, v: _ask_all(m, v) + 0 * len(functions)}),
    }


def certificates():
    """Between them they hold each kind of state: with a clock, in a batch, in a turn, and busy."""
    light = {"c": 1, "lambda": 0.05, "mu": 2}
    maximum = ms.certify(ms.example("mg1_retrial"), digits=3, of="n")
    maximum.sf(2)
    return {
        "batches": ms.certify(ms.example("batch_negative"), light, 2),
        "slots": ms.certify(ms.example("slotted_retrial"), digits=3, to="n == 2", avoid="j == 3"),
        "maximum": maximum,
    }


def record(folder):
    for part in ("models", "checkpoints", "pickles", "certificates"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    parts = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in surface().items()
    ]
    (folder / "surface.json").write_text("{" + ",\n".join(parts) + "}\n")
    measures = {}
    for source in sorted(Path(ms.gallery.folder()).glob("*.toml")):
        model = ms.load(source)
        (folder / "models" / source.name).write_text(model.to_toml(), encoding="utf-8")
        measures[source.stem] = ms.stationary(model).measures
    (folder / "measures.json").write_text(json.dumps(measures, indent=1) + "\n")
    for name, (model, grid, options) in sweeps().items():
        ms.sweep(model, grid, checkpoint=folder / "checkpoints" / f"{name}.jsonl", **options)
    for name, found in certificates().items():
        found.save(folder / "certificates" / f"{name}.json")
    stored = results() | {"model": ms.example("bmap_disasters")}
    stored["simulate"] = ms.simulate(ms.example("mmc"), {"lambda": 1}, events=100_000)
    for name in PICKLED:
        (folder / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(stored[name], 4))
    importlib.import_module("releases.pickled").record(folder / "pickles")


if __name__ == "__main__":
    sys.path.insert(0, os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
    from releases import record as imported  # functions must have the names that tests see

    imported.record(Path(__file__).parent / sys.argv[1])
