"""The commands that solve a model once, and print the answers.

| command | public call | what it prints |
| --- | --- | --- |
| `solve` | `stationary`, `closed_form` | Stationary means, as numbers or as formulas. |
| `max-level` | `max_level` | The law of the largest level in a busy period. |
| `passage` | `first_passage` | Whether and when a set of states is reached. |
| `wait` | `waiting_time` | The law of a typical customer's wait. |
| `transient` | `transient` | Means at given times. |

Each function takes the model and the parsed options, and returns an `Output`. `args.values` holds
the parameters from --set, and `args.extra` the further results that the user named.
"""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import markovspec as ms
from markovspec.support.display import spell, text_table
from markovspec.support.questions import (
    DISTRIBUTION,
    PASSAGE,
    WAIT,
    ask,
    ask_stationary,
    ask_transient,
    read_question,
)
from markovspec_backends import lazy_import

from .arguments import UsageError, arbitrary_laws, given, refuse, wait_options
from .output import ERROR, Output, json_value, number_text, paragraphs, save_plot, source_text

# What is said of a distribution without being asked.
_SUMMARY = ("mean", "std", "quantile(0.5)", "quantile(0.9)", "quantile(0.99)")
_REPORT_DIGITS = 3  # an estimate of an error has no more
_PLOT_STEPS = 50  # intervals of time in the plot of a passage


def solve(model: ms.Model, args: Namespace) -> Output:
    """The stationary means of the measures, and a summary of the distribution of each --of."""
    if args.closed_form:
        return _closed_form(model, args)
    refuse(args, "arbitrary latex explain", "goes with --closed-form")
    described = args.of or []
    if args.plot and len(described) > 2:
        raise UsageError("--plot takes one --of for a distribution, or two for a heat map.")
    result = ms.stationary(model, args.values, **given(args, "digits tol method levels exact"))
    data: dict[str, Any] = {"measures": _stationary_means(model, result, args.extra)}
    tables = [_listing(("measure", "mean"), data["measures"], args.digits)]
    for expr in described:
        distribution = result.distribution(expr)
        summary = {name: ask(distribution, name, DISTRIBUTION) for name in _SUMMARY}
        data.setdefault("distributions", {})[expr] = summary
        tables.append(_listing((expr, ""), summary, args.digits))
    if args.plot:
        save_plot(_stationary_plot(model, result, described), args.plot)
    output = _with_report(Output(paragraphs(*tables), data), result, args.digits)
    verdict = output.data["report"]["stability"]
    if verdict.startswith("undecided"):
        output.text += f"\nStability is {verdict}."
    return output


def _stationary_plot(model: ms.Model, result: Any, described: list[str]) -> Any:
    """The axes of the joint law of two expressions, or of the law of one.

    By default that is the first unbounded variable, such as the orbit.
    """
    if len(described) == 2:
        return ms.plots.heat_map(result, *described)
    unbounded = [name for name, ends in model.variables.items() if str(ends).endswith("..")]
    candidates = [*described, *unbounded, *model.variables]
    return result.distribution(candidates[0]).plot()


def _closed_form(model: ms.Model, args: Namespace) -> Output:
    """The stationary means as formulas in the parameters that are not set."""
    with lazy_import:
        from markovspec.analyses.closed_form import shown_formulas

    refuse(args, "digits tol method levels exact of plot", "does not go with --closed-form")
    result = ms.closed_form(model, args.values, arbitrary=arbitrary_laws(args))
    formulas = _stationary_means(model, result, args.extra)
    shortened = shown_formulas(result, formulas)  # with names for the parts that repeat
    if args.latex:
        return source_text(shortened.latex())
    data: dict[str, Any] = {
        "measures": {name: spell(formula) for name, formula in formulas.items()},
        "assumptions": list(map(spell, result.assumptions)),
    }
    if args.explain:
        data["explanation"] = result.explain()
        return Output(data["explanation"], data)
    listing = _listing(("measure", "mean"), shortened.formulas, None)
    return Output(paragraphs(listing, shortened.note()), data)


def max_level(model: ms.Model, args: Namespace) -> Output:
    """A summary of the law of the largest value that --of takes in a busy period."""
    with lazy_import:
        from markovspec.analyses.max_level import busy_periods

    _check_questions(args.extra, DISTRIBUTION)
    result = ms.max_level(model, args.values, **given(args, "of idle start digits tol"))
    level = str(busy_periods(result).of)
    output = _answers(result, f"max {level}", _SUMMARY, DISTRIBUTION, args)
    output.data = {"of": level} | output.data
    if args.plot:
        save_plot(result.plot(), args.plot)
    return _with_report(output, result, args.digits)


def passage(model: ms.Model, args: Namespace) -> Output:
    """The probability of reaching --to, the mean time T until then, and P(T <= t) at --times."""
    _check_questions(args.extra, PASSAGE)
    times = _read_times(args.times)
    result = ms.first_passage(model, args.values, **given(args, "to avoid start digits tol"))
    usual = ["probability", "mean"]
    if 0 < result.probability < 1:  # then the plain mean is infinite
        usual.append("mean_if_reached")
    output = _answers(result, f"passage to {args.to}", usual, PASSAGE, args)
    _add_cdf(output, result, times, "P(T <= time)", args.digits)
    if args.plot:
        if times:
            chances = output.data["cdf"]
        else:
            end = float(result.quantile("0.99", conditional=True)) or 1.0
            times = [end * step / _PLOT_STEPS for step in range(_PLOT_STEPS + 1)]
            chances = result.cdf(times)
        label = f"P({args.to} has been reached)"
        _plot_against_time(times, {"P(T <= time)": chances}, label, args)
    return _with_report(output, result, args.digits)


def wait(model: ms.Model, args: Namespace) -> Output:
    """A summary of the wait W of the customers that --of counts, and P(W <= t) at --times."""
    _check_questions(args.extra, WAIT)
    times = _read_times(args.times)
    customers = wait_options(args, args.of) or {}
    result = ms.waiting_time(model, args.values, **customers, **given(args, "digits tol"))
    usual = ["mean", "std", "sf(0)"]
    if args.count:
        usual.append("count_mean")
    output = _answers(result, f"wait in {args.of}", usual, WAIT, args)
    _add_cdf(output, result, times, "P(W <= time)", args.digits)
    if args.plot:
        save_plot(result.plot(), args.plot)
    return _with_report(output, result, args.digits)


def transient(model: ms.Model, args: Namespace) -> Output:
    """The means of the measures at --times."""
    times = _read_times(args.times)
    result = ms.transient(model, args.values, times=times, **given(args, "start digits tol"))
    further = {
        text: ask_transient(result, text) for text in args.extra if text not in model.measures
    }
    curves = _measures(model, result) | further
    if args.plot:
        _plot_against_time(times, curves, "", args)
    data = {"times": _as_floats(times), "measures": curves}
    output = Output(_time_table(times, curves, args.digits), data)
    return _with_report(output, result, args.digits)


def _measures(model: ms.Model, result: Any) -> dict[str, Any]:
    """The means of the model's measures; if it declares none, those of its variables."""
    return result.measures or {name: result.mean(name) for name in model.variables}


def _stationary_means(model: ms.Model, result: Any, extra: list[str]) -> dict[str, Any]:
    """The measures, and then the further results that the user named."""
    further = {text: ask_stationary(result, text) for text in extra if text not in model.measures}
    return _measures(model, result) | further


def _check_questions(questions: Sequence[str], forms: Sequence[str]) -> None:
    """Refuse a misspelled result before the time for a solve is spent."""
    for question in questions:
        read_question(question, forms)


def _answers(
    result: object, title: str, usual: Sequence[str], forms: Sequence[str], args: Namespace
) -> Output:
    """A table of the usual results and of those that the user named.

    A usual one that fails leaves a gap with a reason; one that was asked for raises its error.
    """
    answers: dict[str, Any] = {}
    reasons: dict[str, str] = {}
    status = 0
    for question in dict.fromkeys([*usual, *args.extra]):
        try:
            answers[question] = ask(result, question, forms)
        except ms.MarkovSpecError as error:
            if question in args.extra:
                raise
            answers[question] = None
            reasons[question] = str(error).partition("\n")[0]
            if isinstance(error, ms.AccuracyError | ms.LimitError):  # it exists, but is not known
                status = ERROR
    text = _listing((title, ""), answers | reasons, args.digits)
    return Output(text, {"results": answers, "reasons": reasons}, status)


def _with_report(output: Output, result: Any, digits: int | None) -> Output:
    """The output with the solver's report. It comes last, as its error covers the answers given."""
    report = result.report
    data = json_value(output.data, digits) | {"report": json_value(vars(report), _REPORT_DIGITS)}
    return Output(paragraphs(output.text, report.summary()), data, output.status)


def _listing(header: Sequence[str], values: dict[str, Any], digits: int | None) -> str:
    """A table with a name and a value in each row."""
    rows = [(name, number_text(value, digits)) for name, value in values.items()]
    return text_table(header, rows)


def _read_times(text: str | None) -> list[Any]:
    """The exact times in "1,10,40" or "0:50:11"."""
    if text is None:
        return []
    with lazy_import:
        from markovspec.studies.grid import parse_axis

    return parse_axis(text)


def _as_floats(times: Sequence[Any]) -> list[float]:
    with lazy_import:
        from markovspec.support.precision import real_number

    return [float(real_number(time, "a time")) for time in times]


def _time_table(times: Sequence[Any], curves: dict[str, Any], digits: int | None) -> str:
    """A table with a row for each time, and a column for each curve."""
    rows = [
        [number_text(time, None), *(number_text(value, digits) for value in values)]
        for time, *values in zip(_as_floats(times), *curves.values(), strict=True)
    ]
    return text_table(["time", *curves], rows)


def _add_cdf(output: Output, result: Any, times: list[Any], label: str, digits: int | None) -> None:
    """Append the distribution function of a random time at these times, if there are any."""
    if times:
        output.data |= {"times": _as_floats(times), "cdf": result.cdf(times)}
        table = _time_table(times, {label: output.data["cdf"]}, digits)
        output.text = paragraphs(output.text, table)


def _plot_against_time(
    times: Sequence[Any], curves: dict[str, Any], label: str, args: Namespace
) -> None:
    with lazy_import:
        from markovspec.support.drawing import draw_curves

    lines = {name: (_as_floats(times), values) for name, values in curves.items()}
    save_plot(draw_curves(lines, "time", label, None), args.plot)
