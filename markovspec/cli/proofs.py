"""The command `certify`, which prints intervals that are proved to hold the true values.

It calls `markovspec.certify` for the stationary measures, the maximum in a busy period (--of) or a
first passage (--to). With --expect it proves a printed value right or wrong, and with --save it
writes the certificate. With --check it proves the claims of a saved certificate again.
"""

from argparse import Namespace
from collections.abc import Collection
from typing import Any

import markovspec as ms
from markovspec.support.display import text_table

from .arguments import UsageError, given, read_model, refuse, refuse_assignments
from .output import NOT_VERIFIED, WRONG, Output, paragraphs

_VERDICTS = {True: "proved right", False: "proved wrong", None: "undecided"}


def certify(_: None, args: Namespace) -> Output:
    """The intervals, and a verdict on each expected value.

    `args.words` holds the model and then further results. It is read here, as --check takes none.
    """
    if args.check is not None:
        return _check_certificate(args)
    if not args.words:
        raise UsageError("name a model, or pass --check FILE.")
    model_name, *further = args.words
    model = read_model(model_name)
    refuse_assignments(model, further)
    certificate = ms.certify(model, args.values, **given(args, "digits of idle to avoid start"))
    questions = [*_usual_questions(model, certificate, args), *further]
    expected = args.expect or {}
    if not questions and not expected:
        raise UsageError("name a result, such as " + ('"sf(10)".' if args.of else "a variable."))
    verdicts = {name: certificate.judge(name, printed) for name, printed in expected.items()}
    intervals = {name: certificate.interval(name) for name in [*questions, *verdicts]}
    if args.save:
        certificate.save(args.save)
    data: dict[str, Any] = {"intervals": _as_data(intervals), "expected": verdicts}
    if args.explain:
        text = data["explanation"] = certificate.explain()
    else:
        table = text_table((), [(name, repr(interval)) for name, interval in intervals.items()])
        text = paragraphs(table, "Each interval is proved to hold the true value.")
    judgements = [f"{name} = {expected[name]} is {_VERDICTS[verdicts[name]]}." for name in expected]
    return Output(paragraphs(text, "\n".join(judgements)), data, _status(verdicts.values()))


def _usual_questions(model: ms.Model, certificate: Any, args: Namespace) -> list[str]:
    """The results that are given without being asked for. A maximum has none."""
    if args.to is not None:
        is_certain = certificate.probability.low == 1  # otherwise the mean time is infinite
        return ["probability", "mean"] if is_certain else ["probability"]
    return list(model.measures) if args.of is None else []


def _status(verdicts: Collection[bool | None]) -> int:
    if False in verdicts:
        return WRONG
    return NOT_VERIFIED if None in verdicts else 0


def _check_certificate(args: Namespace) -> Output:
    """The model and the claims of a saved certificate, or the reason why they are not proved."""
    refuse(args, "digits of idle to avoid start expect explain save", "does not go with --check")
    if args.words or args.values:
        raise UsageError("--check takes no model and no values: the certificate holds its own.")
    try:
        checked = ms.check_certificate(args.check)
    except ms.AccuracyError as error:
        return Output(str(error), {"valid": False, "reason": str(error)}, NOT_VERIFIED)
    model_text = checked.model.to_toml()
    data = {
        "valid": True,
        "model": model_text,
        "subject": checked.subject,
        "intervals": _as_data(checked.claims),
    }
    return Output(paragraphs(model_text.rstrip(), repr(checked)), data)


def _as_data(intervals: dict[str, Any]) -> dict[str, dict[str, str]]:
    """The ends as decimals in strings, since JSON's numbers would be rounded."""
    data = {}
    for name, interval in intervals.items():
        low, high = repr(interval).strip("[]").split(", ")
        data[name] = {"low": low, "high": high}
    return data
