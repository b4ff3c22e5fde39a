"""One command from start to exit status."""

import argparse
import contextlib
import dataclasses
import io
import os
import re
import sys
from collections.abc import Iterator, Sequence

from markovspec.errors import MarkovSpecError
from markovspec.support.limits import limits

from .arguments import UsageError, read_model
from .output import ERROR, INTERRUPTED, USAGE, Output, as_json, remark
from .parser import parse

_KEYWORD = re.compile(
    r"\b(arbitrary|arrivals|avoid|count|digits|exact|idle|jobs|levels|max_level|of|start|to|tol)=(True)?"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return _run(parse(sys.argv[1:] if argv is None else argv))
    except SystemExit as stop:  # after --help or --version
        return _emit("") or int(stop.code or 0)
    except UsageError as error:
        return _fail(str(error), USAGE)
    except MarkovSpecError as error:
        return _fail(_with_flags(str(error)))
    except MemoryError:
        return _fail("there is not enough memory.\nTry a smaller model.")
    except KeyboardInterrupt:
        return _fail("interrupted.", INTERRUPTED)
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        return _fail(
            f"internal error: {type(error).__name__}: {error}\n"
            "For the traceback, repeat the command with: python -X dev -m markovspec"
        )


def _run(args: argparse.Namespace) -> int:
    with _own_settings():
        for name, value in args.limit.items():
            setattr(limits, name, value)
        model = read_model(args.model) if "model" in args else None
        sys.set_int_max_str_digits(0)  # an exact answer may be long; a model file's number may not
        output: Output = args.run(model, args)
        text = as_json(output.data) if args.json else output.text
        return _emit(text and text + "\n") or output.status


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    """Leave the limits as they were, for a program that calls `main`."""
    sizes, digits = dataclasses.asdict(limits), sys.get_int_max_str_digits()
    try:
        yield
    finally:
        sys.set_int_max_str_digits(digits)
        for name, value in sizes.items():
            setattr(limits, name, value)


def _emit(text: str) -> int:
    """Write to standard output. A reader that stops early, such as `head`, is no error."""
    try:
        print(text, end="", flush=True)
    except OSError as error:
        # Python would flush the stream again on exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            return _fail(f"cannot write the output: {error.strerror}.")
    return 0


def _fail(message: str, status: int = ERROR) -> int:
    remark(message)
    return status


def _with_flags(message: str) -> str:
    """Turn advice such as "Pass digits=50" into "Pass --digits 50"."""

    def flag(found: re.Match[str]) -> str:
        has_value = re.match(r"\w", found.string[found.end() :])
        return f"--{found[1].replace('_', '-')}{' ' if has_value else ''}"

    def advice(found: re.Match[str]) -> str:
        return _KEYWORD.sub(flag, found[0]).replace("closed_form", "--closed-form")

    return re.sub(r"(?m)^(?:[Pp]ass|Use|Choose|exact=True|tol=|levels=).*", advice, message)
