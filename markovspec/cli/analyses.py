"""The commands that solve a model: solve, max-level, passage, wait and transient."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import markovspec as ms
from markovspec.support.display import text_table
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

from .arguments import UsageError, given, open_rules, refuse, wait_options
from .output import ERROR, Output, number, paragraphs, plain, save_plot

_SUMMARY = ("mean", "std", "quantile(0.5)", "quantile(0.9)", "quantile(0.99)")


def _listing(header: Sequence[str], found: dict[str, Any], digits: int | None) -> str:
    return text_table(header, [(name, number(value, digits)) for name, value in found.items()])


def _with_report(result: Any, text: str, data: Any, digits: int | None, status: int = 0) -> Output:
    """Last, since the report's error covers the answers given so far."""
    report = result.report
    data = plain(data, digits) | {"report": plain(vars(report), 3)}
    return Output(paragraphs(text, report.summary()), data, status)


def _measures(model: ms.Model, result: Any) -> dict[str, Any]:
    return result.measures or {name: result.mean(name) for name in model.variables}


def _means(model: ms.Model, result: object, extra: list[str]) -> dict[str, Any]:
    more = {text: ask_stationary(result, text) for text in extra if text not in model.measures}
    return _measures(model, result) | more


def solve(model: ms.Model, args: Namespace) -> Output:
    if args.closed_form:
        return _closed_form(model, args)
    refuse(args, "arbitrary latex explain", "goes with --closed-form")
    wanted = args.of or []
    if args.plot and len(wanted) > 2:
        raise UsageError("--plot takes one --of for a distribution, or two for a heat map.")
    result = ms.stationary(model, args.values, **given(args, "digits tol method levels exact"))
    data: dict[str, Any] = {"measures": _means(model, result, args.extra)}
    tables = [_listing(("measure", "mean"), data["measures"], args.digits)]
    for expr in wanted:
        distribution = result.distribution(expr)
        found = {name: ask(distribution, name, DISTRIBUTION) for name in _SUMMARY}
        data.setdefault("distributions", {})[expr] = found
        tables.append(_listing((expr, ""), found, args.digits))
    if args.plot and len(wanted) == 2:
        save_plot(ms.plots.heat_map(result, *wanted), args.plot)
    elif args.plot:
        unbounded = [name for name, ends in model.variables.items() if str(ends).endswith("..")]
        save_plot(result.distribution([*wanted, *unbounded, *model.variables][0]).plot(), args.plot)
    output = _with_report(result, paragraphs(*tables), data, args.digits)
    if (verdict := output.data["report"]["stability"]).startswith("undecided"):
        output.text += f"\nStability is {verdict}."
    return output


def _closed_form(model: ms.Model, args: Namespace) -> Output:
    with lazy_import:
        from markovspec.analyses.closed_form import shown_formulas
        from markovspec.support.display import spell

    refuse(args, "digits tol method levels exact of plot", "does not go with --closed-form")
    result = ms.closed_form(model, args.values, arbitrary=open_rules(args))
    formulas = _means(model, result, args.extra)
    shown, found = shown_formulas(result, formulas), {k: str(x) for k, x in formulas.items()}
    if args.latex:
        return Output(shown.latex(), None)
    listing = _listing(("measure", "mean"), {k: str(x) for k, x in shown.formulas.items()}, None)
    data: dict[str, Any] = {"measures": found, "assumptions": list(map(spell, result.assumptions))}
    if args.explain:
        data["explanation"] = result.explain()
    return Output(data["explanation"] if args.explain else paragraphs(listing, shown.note()), data)


def _answers(
    result: object, label: str, usual: Sequence[str], forms: Sequence[str], args: Namespace
) -> Output:
    """The usual results and the extra ones. A usual one that fails leaves a gap, with a reason."""
    found: dict[str, Any] = {}
    reasons, status = {}, 0
    for name in dict.fromkeys([*usual, *args.extra]):
        try:
            found[name] = ask(result, name, forms)
        except ms.MarkovSpecError as error:
            if name in args.extra:
                raise
            found[name], reasons[name] = None, str(error).partition("\n")[0]
            status = ERROR if isinstance(error, ms.AccuracyError | ms.LimitError) else status
    text = _listing((label, ""), found | reasons, args.digits)
    return Output(text, {"results": found, "reasons": reasons}, status)


def max_level(model: ms.Model, args: Namespace) -> Output:
    for question in args.extra:
        read_question(question, DISTRIBUTION)
    result = ms.max_level(model, args.values, **given(args, "of idle start digits tol"))
    with lazy_import:
        from markovspec.analyses.max_level import busy_periods

    of = str(busy_periods(result).of)
    found = _answers(result, f"max {of}", _SUMMARY, DISTRIBUTION, args)
    if args.plot:
        save_plot(result.plot(), args.plot)
    data = {"of": of} | found.data
    return _with_report(result, found.text, data, args.digits, found.status)


def _times(text: str) -> list[Any]:
    with lazy_import:
        from markovspec.studies.tables import parse_axis

    return parse_axis(text)


def _floats(times: Sequence[Any]) -> list[float]:
    with lazy_import:
        from markovspec.support.precision import real_number

    return [float(real_number(time, "a time")) for time in times]


def _curves(times: list[float], curves: dict[str, Any], digits: int | None) -> str:
    rows = [
        [number(time, None), *(number(value, digits) for value in row)]
        for time, *row in zip(times, *curves.values(), strict=True)
    ]
    return text_table(["time", *curves], rows)


def _add_cdf(found: Output, result: Any, times: list[Any], label: str, digits: int | None) -> None:
    if times:
        found.data |= {"times": _floats(times), "cdf": result.cdf(times)}
        table = _curves(found.data["times"], {label: found.data["cdf"]}, digits)
        found.text = paragraphs(found.text, table)


def passage(model: ms.Model, args: Namespace) -> Output:
    for question in args.extra:
        read_question(question, PASSAGE)
    times = [] if args.times is None else _times(args.times)
    result = ms.first_passage(model, args.values, **given(args, "to avoid start digits tol"))
    usual = ["probability", "mean"] + ["mean_if_reached"] * (0 < result.probability < 1)
    found = _answers(result, f"passage to {args.to}", usual, PASSAGE, args)
    _add_cdf(found, result, times, "P(T <= time)", args.digits)
    if args.plot:
        with lazy_import:
            from markovspec.support.drawing import draw_curves

        if not times:
            end = float(result.quantile("0.99", conditional=True)) or 1.0
            times = [end * step / 50 for step in range(51)]
        shares = found.data["cdf"] if "cdf" in found.data else result.cdf(times)
        curve = {"P(T <= time)": (_floats(times), shares)}
        save_plot(draw_curves(curve, "time", f"P({args.to} has been reached)", None), args.plot)
    return _with_report(result, found.text, found.data, args.digits, found.status)


def wait(model: ms.Model, args: Namespace) -> Output:
    for question in args.extra:
        read_question(question, WAIT)
    times, options = [] if args.times is None else _times(args.times), wait_options(args, args.of)
    result = ms.waiting_time(model, args.values, **options or {}, **given(args, "digits tol"))
    usual = ["mean", "std", "sf(0)"] + ["count_mean"] * bool(args.count)
    found = _answers(result, f"wait in {args.of}", usual, WAIT, args)
    _add_cdf(found, result, times, "P(W <= time)", args.digits)
    if args.plot:
        save_plot(result.plot(), args.plot)
    return _with_report(result, found.text, found.data, args.digits, found.status)


def transient(model: ms.Model, args: Namespace) -> Output:
    times = _times(args.times)
    result = ms.transient(model, args.values, times=times, **given(args, "start digits tol"))
    more = {text: ask_transient(result, text) for text in args.extra if text not in model.measures}
    found, moments = _measures(model, result) | more, _floats(times)
    if args.plot:
        with lazy_import:
            from markovspec.support.drawing import draw_curves

        curves = {name: (moments, curve) for name, curve in found.items()}
        save_plot(draw_curves(curves, "time", "", None), args.plot)
    data = {"times": moments, "measures": found}
    return _with_report(result, _curves(moments, found, args.digits), data, args.digits)
