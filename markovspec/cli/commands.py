"""The table of the command line: each command with its options and their help.

A command, such as `solve`, stands for one public call, such as `markovspec.stationary`. An option
has the name of the keyword that it sets there. An entry of the table is what `argparse` needs to
read that option; the short functions at the top make the usual kinds of entry.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from . import analyses, models, proofs, studies
from .arguments import (
    Merge,
    Once,
    expected_value,
    integer,
    named_sizes,
    named_values,
    output_path,
    plot_path,
    text,
)
from .output import Output

Option = dict[str, Any]  # the keywords of argparse's `add_argument`


def _one(metavar: str, meaning: str, read: Callable[[str], Any] = text) -> Option:
    """An option that is given at most once, with one value, which `read` converts."""
    return {"action": Once, "type": read, "metavar": metavar, "help": meaning}


def _several(metavar: str, meaning: str) -> Option:
    """An option that may be repeated. Its values make a list."""
    return _one(metavar, f"{meaning}; may be repeated") | {"action": "append"}


def _named(metavar: str, meaning: str, read: Callable[[str], Any]) -> Option:
    """An option of the form NAME=VALUE that may be repeated. Its values make a dict."""
    return _several(metavar, meaning) | {"action": Merge, "type": read}


def _switch(meaning: str) -> Option:
    """An option without a value."""
    return {"action": "store_true", "help": meaning}


def _extra(metavar: str, meaning: str) -> Option:
    """Any number of words that are not options."""
    return {"nargs": "*", "type": text, "metavar": metavar, "help": meaning}


def _plot(what: str) -> Option:
    return _one("FILE", f"draw {what} into a .png, .pdf or .svg file", plot_path)


# The options that mean the same in several commands.
_SHARED: dict[str, Option] = {
    "model": {"metavar": "MODEL", "help": "a model file, or the name of an example"},
    "--set": _named("NAME=VALUE", "replace a parameter's default", named_values)
    | {"dest": "values"},
    "--digits": _one("N", "work to N correct digits instead of in floats", integer),
    "--tol": _one("X", "the relative accuracy wanted"),
    "--start": _named("NAME=VALUE", "start with this value of a variable", named_values),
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
    "--limit": _named("NAME=N", "change a size limit", named_sizes) | {"default": {}},
}


@dataclass(frozen=True)
class Command:
    """One command: its function, its line in the help, and its options."""

    run: Callable[..., Output]  # takes the model, or None if there is none, and the parsed options
    summary: str
    shared: str  # names from _SHARED, with spaces between them
    particular: dict[str, Option]  # options that mean something of their own in this command

    @property
    def options(self) -> dict[str, Option]:
        """All options, in the order of the help. Every command has --json and --limit."""
        first = {name: _SHARED[name] for name in self.shared.split()}
        last = {name: _SHARED[name] for name in ("--json", "--limit")}
        return first | self.particular | last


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
            "--expect": _named("RESULT=NUMBER", "judge a printed value", expected_value),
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
                "RESULT=NUMBER", "prove a printed value right or wrong", expected_value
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
