"""The commands and their options. An option has the name of the keyword that it sets in Python."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from markovspec import __version__
from markovspec.errors import nearest, shorten, unknown

from . import analyses, models, proofs, studies
from .arguments import (
    Merge,
    Once,
    UsageError,
    expectation,
    integer,
    output_path,
    plot_path,
    sizes,
    text,
    values,
)


def _one(metavar: str, meaning: str, read: Callable[[str], Any] = text) -> dict[str, Any]:
    return {"action": Once, "type": read, "metavar": metavar, "help": meaning}


def _several(metavar: str, meaning: str) -> dict[str, Any]:
    return _one(metavar, f"{meaning}; may be repeated") | {"action": "append"}


def _named(metavar: str, meaning: str, read: Callable[[str], Any]) -> dict[str, Any]:
    return _several(metavar, meaning) | {"action": Merge, "type": read}


def _switch(meaning: str) -> dict[str, Any]:
    return {"action": "store_true", "help": meaning}


def _extra(metavar: str, meaning: str) -> dict[str, Any]:
    return {"nargs": "*", "type": text, "metavar": metavar, "help": meaning}


def _plot(what: str) -> dict[str, Any]:
    return _one("FILE", f"draw {what} into a .png, .pdf or .svg file", plot_path)


_SHARED: dict[str, dict[str, Any]] = {
    "model": {"metavar": "MODEL", "help": "a model file, or the name of an example"},
    "--set": _named("NAME=VALUE", "replace a parameter's default", values) | {"dest": "values"},
    "--digits": _one("N", "work to N correct digits instead of in floats", integer),
    "--tol": _one("X", "the relative accuracy wanted"),
    "--start": _named("NAME=VALUE", "start with this value of a variable", values),
    "--idle": _one("COND", "the idle states; by default the model's start"),
    "--avoid": _one("COND", "a passage fails if this holds first"),
    "--over": _several("NAME=VALUES", "vary a parameter over 1,4,6 or 1..10 or 0.1:2:20"),
    "--arbitrary": _one("RULES", "leave the laws of all clocks open, or those of these rules")
    | {"nargs": "?", "const": ""},
    "--wait": _one("EXPR", "take the waiting time of the customers that this counts"),
    "--order": _one("ORDER", "random, fifo or lifo; or by rule, as in serve=fifo"),
    "--arrivals": _one("RULES", "the customers are those whom these rules bring"),
    "--count": _one("RULES", "count how often these rules pick a customer"),
    "--latex": _switch("print LaTeX"),
    "--json": _switch("print JSON"),
    "--limit": _named("NAME=N", "change a size limit", sizes) | {"default": {}},
}


@dataclass(frozen=True)
class Command:
    run: Callable[..., Any]
    summary: str
    shared: str  # names from _SHARED, beside --json and --limit
    own: dict[str, dict[str, Any]]

    @property
    def options(self) -> dict[str, dict[str, Any]]:
        first, last = self.shared.split(), ("--json", "--limit")
        return {k: _SHARED[k] for k in first} | self.own | {k: _SHARED[k] for k in last}


COMMANDS = {
    "solve": Command(
        analyses.solve,
        "the stationary measures",
        "model --set --digits --tol --arbitrary --latex",
        {
            "extra": _extra("EXPR", 'more results: "n > 40", "variance(n)", "throughput(serve)"'),
            "--method": _one("NAME", "override the choice of solver"),
            "--levels": _one("N", "truncate at this level, whatever the error", integer),
            "--exact": _switch("give fractions; for finite models"),
            "--closed-form": _switch("give formulas in the parameters that are not set"),
            "--explain": _switch("give the derivation of the formulas"),
            "--of": _several("EXPR", "also describe the distribution of this integer"),
            "--plot": _plot("a distribution, or with two --of a heat map,"),
        },
    ),
    "show": Command(
        models.show,
        "the levels and blocks that the compiler finds",
        "model --set --latex",
        {
            "--plot": _plot("the transition diagram"),
            "--tikz": _switch("print the transition diagram for LaTeX"),
            "--blocks": _switch("draw the generator's pattern instead"),
            "--levels": _one("N", "the last level to draw", integer),
        },
    ),
    "stability": Command(
        models.stability,
        "the stability condition",
        "model --set --digits --over --arbitrary --latex",
        {
            "--explain": _switch("give the argument"),
            "--critical": _one("NAME", "the value of this parameter at the boundary"),
            "--plot": _plot("the stable region, --over two parameters,"),
        },
    ),
    "max-level": Command(
        analyses.max_level,
        "the largest value in a busy period",
        "model --set --digits --tol --idle --start",
        {
            "extra": _extra("RESULT", 'more results: "sf(100)", "pmf(3)", "quantile(0.999)"'),
            "--of": _one("EXPR", "whose maximum; by default the level's"),
            "--plot": _plot("the distribution"),
        },
    ),
    "passage": Command(
        analyses.passage,
        "whether and when a set of states is reached",
        "model --set --digits --tol --avoid --start",
        {
            "extra": _extra("RESULT", 'more results: "moment(2)", "quantile(0.9)"'),
            "--to": _one("COND", "the target") | {"required": True},
            "--times": _one("TIMES", "give P(T <= t) at 1,10,40 or 0:50:11"),
            "--plot": _plot("P(T <= t)"),
        },
    ),
    "wait": Command(
        analyses.wait,
        "the waiting time of a typical customer",
        "model --set --digits --tol --order --arrivals --count",
        {
            "extra": _extra("RESULT", 'more results: "cdf(1/3)", "probability(give_up)"'),
            "--of": _one("EXPR", "the number of customers who wait") | {"required": True},
            "--times": _one("TIMES", "give P(W <= t) at 1,10,40 or 0:50:11"),
            "--plot": _plot("P(W <= t)"),
        },
    ),
    "transient": Command(
        analyses.transient,
        "the measures at given times",
        "model --set --digits --tol --start",
        {
            "extra": _extra("EXPR", 'more expressions to average, or "accumulated(n)"'),
            "--times": _one("TIMES", "such as 1,10,40 or 0:50:11") | {"required": True},
            "--plot": _plot("the curves"),
        },
    ),
    "verify": Command(
        studies.verify,
        "how many digits hold, and whether a printed value does",
        "model --set --idle --avoid --start --wait --order --arrivals --count",
        {
            "--digits": _one("N", "the precision of the reference; by default 50", integer),
            "--expect": _named("RESULT=NUMBER", "judge a printed value", expectation),
            "--of": _one("EXPR", "verify the maximum of this in a busy period"),
            "--to": _one("COND", "verify the passage to this"),
        },
    ),
    "certify": Command(
        proofs.certify,
        "intervals that are proved to hold the true values",
        "--set --idle --avoid --start",
        {
            "words": _extra("MODEL [RESULT]", 'a model, and more results: "n > 40", "sf(10)"'),
            "--digits": _one("N", "the digits to prove; by default 12", integer),
            "--expect": _named(
                "RESULT=NUMBER", "prove a printed value right or wrong", expectation
            ),
            "--of": _one("EXPR", "take the maximum of this in a busy period"),
            "--to": _one("COND", "take the passage to this"),
            "--explain": _switch("give the proof"),
            "--save": _one("FILE", "write the certificate", output_path),
            "--check": _one("FILE", "check a saved certificate instead", str),
        },
    ),
    "simulate": Command(
        studies.simulate,
        "the measures by simulation, with confidence intervals",
        "model --set --idle --wait --order --arrivals --count",
        {
            "--of": _one("EXPR", "also estimate the maximum of this in a busy period"),
            "--seed": _one("N", "by default 0", integer),
            "--events": _one("N", "the length of the run; by default 1e6", integer),
            "--confidence": _one("X", "by default 0.95", float),
        },
    ),
    "sweep": Command(
        studies.sweep,
        "a table over a grid of parameters",
        "model --set --digits --tol --latex --wait --order --arrivals --count",
        {
            "--over": _SHARED["--over"] | {"required": True},
            "--of": _several("EXPR", "the mean of this instead of the measures"),
            "--max-level": _one("EXPR", "statistics of the maximum of this instead"),
            "--csv": _one("FILE", "write the table; an interrupted sweep resumes", output_path),
            "--checkpoint": _one("FILE", "keep the finished rows in this file", output_path),
            "--jobs": _one("N", "use N processes, or all cores with -1", integer),
            "--dask": _one("ADDRESS", "use the workers of this Dask scheduler"),
            "--plot": _plot("the results against the last --over"),
        },
    ),
    "export": Command(
        models.export,
        "write the generator, or the model in the PRISM language",
        "model --set",
        {
            "file": {"metavar": "FILE", "type": output_path, "help": "the file to write"},
            "--levels": _one("N", "the last level; an infinite model needs it", integer),
            "--format": _one("NAME", "mtx, npz, mat, prism or sm; by default FILE's suffix"),
        },
    ),
    "examples": Command(
        models.examples,
        "list the example models, or print one",
        "",
        {
            "name": {"nargs": "?", "metavar": "NAME", "help": "an example; with --tables, a paper"},
            "--tables": _switch("compute the papers' tables, and star what differs from print"),
        },
    ),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f'{message}\nSee "{self.prog} --help".')


def _overview() -> _Parser:
    listing = "\n".join(f"  {name:<11}{command.summary}" for name, command in COMMANDS.items())
    parser = _Parser(
        "markovspec",
        usage="markovspec COMMAND MODEL [options]",
        description=f"Solve queueing models that are declared as rules.\n\ncommands:\n{listing}",
        epilog='Try "markovspec solve mmc_retrial", or "markovspec COMMAND --help".',
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"markovspec {__version__}")
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    name = argv[0] if argv else None
    if name not in COMMANDS:
        overview = _overview()
        overview.parse_known_args(argv[:1])
        overview.error(unknown("command", name, COMMANDS) if argv else "name a command.")
    command = COMMANDS[name]
    parser = _Parser(
        f"markovspec {name}",
        description=f"{command.summary[0].upper()}{command.summary[1:]}.",
        allow_abbrev=False,
    )
    for option, settings in command.options.items():
        parser.add_argument(option, **settings)
    parser.set_defaults(run=command.run)
    args, rest = parser.parse_known_intermixed_args(argv[1:])
    if rest:
        flags = [option for option in command.options if option.startswith("--")]
        match = rest[0].startswith("-") and nearest(rest[0].partition("=")[0], flags)
        hint = f' Did you mean "{match}"?' if match else ""
        parser.error(f'unknown argument "{shorten(rest[0])}".{hint}')
    forms = [f"--{form}" for form in ("json", "latex", "tikz") if getattr(args, form, False)]
    if len(forms) > 1:
        parser.error(f"pass {forms[0]} or {forms[1]}, not both.")
    return args
