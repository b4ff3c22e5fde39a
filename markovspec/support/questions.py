"""Reads questions that are written as text, and puts them to a result.

On the command line, in a sweep and in `verify`, a user names a result by text: "mean", "sf(100)"
or "quantile 0.99". Mostly the text is the name of a method and its one argument, so "sf(100)" asks
for `result.sf("100")`, which is P(X > 100). Arguments stay text, which results read exactly.

The tuples below list the *forms* that each kind of result answers. A form with brackets takes an
argument. To a stationary or a transient law, any other text is an expression whose mean is wanted.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from markovspec.errors import ModelError, unknown

# Of an integer quantity, such as the largest orbit in a busy period.
DISTRIBUTION = ("mean", "variance", "std", "pmf(k)", "cdf(k)", "sf(k)", "quantile(q)")
# Of a first passage time. Its "probability" is that of ever reaching the target.
PASSAGE = (
    "probability",
    "mean",
    "mean_if_reached",
    "moment(k)",
    "cdf(t)",
    "sf(t)",
    "quantile(q)",
    "accumulated(x)",
)
# Of a waiting time. A rule is the one that ends the wait; the count is that of retrials, say.
WAIT = (
    "mean",
    "variance",
    "std",
    "moment(k)",
    "cdf(t)",
    "sf(t)",
    "quantile(q)",
    "probability(rule)",
    "mean_given(rule)",
    "count_mean",
    "count_pmf(k)",
    "count_sf(k)",
)
# Finds "wait.cdf(1/3)" in "wait.cdf(1/3) >= 0.8". Its group is the question, "cdf(1/3)".
OF_WAIT = re.compile(r"\bwait\.(\w+(?:\((?:[^()]|\([^()]*\))*\))?)")

_QUESTION = re.compile(r"(?P<name>\w+)\s*(?:\((?P<in_brackets>.*)\)|\s(?P<after_space>.+))?")
_NOT_A_MEAN = re.compile(r"\s*(?P<name>variance|throughput)\s*\((?P<argument>.*)\)\s*")
_ACCUMULATED = re.compile(r"\s*accumulated\s*\((?P<reward>.*)\)\s*")
_SMALL_INTEGER = re.compile(r"[0-9]{1,18}")


class Question(NamedTuple):
    """The text "sf(100)" has the name "sf" and the arguments ["100"]. There is at most one."""

    name: str
    arguments: list[str]


def read_question(text: str, forms: Sequence[str]) -> Question:
    """The question in this text. Raises `ModelError` unless it has one of the forms."""
    match = _QUESTION.fullmatch(text.strip())
    if match:
        argument = match["in_brackets"] or match["after_space"]
        takes_argument = {form.partition("(")[0]: "(" in form for form in forms}
        if takes_argument.get(match["name"]) == bool(argument):
            return Question(match["name"], [argument.strip()] if argument else [])
    raise ModelError(unknown("result", text, forms))


def ask(result: Any, text: str, forms: Sequence[str]) -> Any:
    """The answer of a distribution, a passage time or a waiting time that has these forms."""
    name, arguments = read_question(text, forms)
    if name == "probability" and not arguments:
        return result.probability
    if name == "mean_given":
        return result.given(*arguments).mean()
    if name.startswith("count_"):
        return getattr(result.count, name.removeprefix("count_"))(*arguments)
    if name == "mean_if_reached":
        return result.mean(conditional=True)
    if name == "moment" and _SMALL_INTEGER.fullmatch(arguments[0]):
        return result.moment(int(arguments[0]))
    return getattr(result, name)(*arguments)


def is_mean(text: str) -> bool:
    """Does this question to a stationary law ask for the mean of an expression?"""
    return not _NOT_A_MEAN.fullmatch(text)


def throughput_rule(text: object) -> str | None:
    """The rule in "throughput(RULE)"; None for anything else."""
    match = _NOT_A_MEAN.fullmatch(text) if isinstance(text, str) else None
    if match and match["name"] == "throughput":
        return match["argument"].strip()
    return None


def ask_stationary(result: Any, text: str) -> Any:
    """The mean of an expression, or else the answer to "variance(n)" or "throughput(serve)"."""
    match = _NOT_A_MEAN.fullmatch(text)
    if match:
        return getattr(result, match["name"])(match["argument"].strip())
    return result.mean(text)


def ask_transient(result: Any, text: str) -> Any:
    """The mean of an expression at each time, or for "accumulated(n)" its integral until then."""
    match = _ACCUMULATED.fullmatch(text)
    return result.accumulated(match["reward"]) if match else result.mean(text)
