"""The command certify."""

from argparse import Namespace
from typing import Any

import markovspec as ms
from markovspec.support.display import text_table

from .arguments import UsageError, given, read_model, refuse
from .output import NOT_VERIFIED, WRONG, Output, paragraphs

_VERDICTS = {True: "proved right", False: "proved wrong", None: "undecided"}


def certify(_: None, args: Namespace) -> Output:
    if args.check is not None:
        refuse(
            args, "digits of idle to avoid start expect explain save", "does not go with --check"
        )
        if args.words or args.values:
            raise UsageError("--check takes no model and no values: the certificate holds its own.")
        return _check(args)
    if not args.words:
        raise UsageError("name a model, or pass --check FILE.")
    model, questions = read_model(args.words[0]), args.words[1:]
    found = ms.certify(model, args.values, **given(args, "digits of idle to avoid start"))
    if args.to is not None:
        questions = ["probability", *["mean"] * (found.probability.low == 1), *questions]
    elif args.of is None:
        questions = [*model.measures, *questions]
    if not questions and not args.expect:
        raise UsageError("name a result, such as " + ('"sf(10)".' if args.of else "a variable."))
    verdicts = {name: found.judge(name, value) for name, value in (args.expect or {}).items()}
    intervals = {name: found.interval(name) for name in [*questions, *verdicts]}
    if args.save:
        found.save(args.save)
    rows = [(name, repr(own)) for name, own in intervals.items()]
    judged = (f"{name} = {args.expect[name]} is {_VERDICTS[x]}." for name, x in verdicts.items())
    text = paragraphs(text_table((), rows), "Each interval is proved to hold the true value.")
    data = {"intervals": _as_data(intervals), "expected": verdicts}
    data |= {"explanation": found.explain()} if args.explain else {}
    status = WRONG if False in verdicts.values() else NOT_VERIFIED * (None in verdicts.values())
    return Output(
        paragraphs(found.explain() if args.explain else text, "\n".join(judged)), data, status
    )


def _check(args: Namespace) -> Output:
    try:
        found = ms.check_certificate(args.check)
    except ms.AccuracyError as error:
        return Output(str(error), {"valid": False, "reason": str(error)}, NOT_VERIFIED)
    text = found.model.to_toml()
    data = {
        "valid": True,
        "model": text,
        "subject": found.subject,
        "intervals": _as_data(found.claims),
    }
    return Output(paragraphs(text.rstrip(), repr(found)), data)


def _as_data(intervals: dict[str, Any]) -> dict[str, Any]:
    """The ends as decimals in strings, since JSON's numbers would be rounded."""
    ends = {name: repr(own).strip("[]").split(", ") for name, own in intervals.items()}
    return {name: {"low": low, "high": high} for name, (low, high) in ends.items()}
