"""Questions to a result, written as text: "mean", "sf(100)" or "quantile 0.99"."""

import re
from collections.abc import Sequence
from typing import Any

from markovspec.errors import ModelError, unknown

# The forms that each kind of result answers.
DISTRIBUTION = ("mean", "variance", "std", "pmf(k)", "cdf(k)", "sf(k)", "quantile(q)")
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
WAIT = (
    *("mean", "variance", "std", "moment(k)", "cdf(t)", "sf(t)", "quantile(q)"),
    *("probability(rule)", "mean_given(rule)", "count_mean", "count_pmf(k)", "count_sf(k)"),
)
# How a study names a result of the wait, as in "wait.cdf(1/3) >= 0.8".
OF_WAIT = re.compile(r"\bwait\.(\w+(?:\((?:[^()]|\([^()]*\))*\))?)")
_NOT_A_MEAN = re.compile(r"\s*(variance|throughput)\s*\((.*)\)\s*")


def read_question(text: str, forms: Sequence[str]) -> tuple[str, list[str]]:
    """The name of the method, and its argument if it has one."""
    found = re.fullmatch(r"(\w+)\s*(?:\((.*)\)|\s(.+))?", text.strip())
    arguments = [part.strip() for part in found.groups()[1:] if part] if found else []
    takes = {form.partition("(")[0]: "(" in form for form in forms}
    if not found or takes.get(found[1]) != bool(arguments):
        raise ModelError(unknown("result", text, forms))
    return found[1], arguments


def ask(result: Any, text: str, forms: Sequence[str]) -> Any:
    call, arguments = read_question(text, forms)
    if call == "probability" and not arguments:
        return result.probability
    if call == "mean_given":
        return result.given(*arguments).mean()
    if call.startswith("count_"):
        return getattr(result.count, call.removeprefix("count_"))(*arguments)
    if call == "mean_if_reached":
        return result.mean(conditional=True)
    if call == "moment" and re.fullmatch(r"[0-9]{1,18}", arguments[0]):
        return result.moment(int(arguments[0]))
    return getattr(result, call)(*arguments)


def is_mean(text: str) -> bool:
    return not _NOT_A_MEAN.fullmatch(text)


def throughput_rule(text: object) -> str | None:
    """The rule in "throughput(RULE)"; None for anything else."""
    found = _NOT_A_MEAN.fullmatch(text) if isinstance(text, str) else None
    return found[2].strip() if found and found[1] == "throughput" else None


def ask_stationary(result: Any, text: str) -> Any:
    """The mean of an expression, or else "variance(n)" or "throughput(serve)"."""
    if found := _NOT_A_MEAN.fullmatch(text):
        return getattr(result, found[1])(found[2].strip())
    return result.mean(text)


def ask_transient(result: Any, text: str) -> Any:
    """The mean of an expression, or else "accumulated(n)"."""
    found = re.fullmatch(r"\s*accumulated\s*\((.*)\)\s*", text)
    return result.accumulated(found[1]) if found else result.mean(text)
