"""Runs one command of the command line, from its words to its exit status.

`main` parses the words, sets the size limits, reads the model, calls the command and prints its
output. Whatever goes wrong ends as a few lines on standard error, and never as a traceback.
"""

import argparse
import contextlib
import dataclasses
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence

from markovspec.errors import MarkovSpecError
from markovspec.support.guards import long_integers
from markovspec.support.limits import limits

from .arguments import UsageError, read_model, refuse_assignments
from .output import ERROR, INTERRUPTED, USAGE, as_json, remark
from .parser import parse

# The library's messages advise Python's keywords. These find such advice, and the keywords in it.
_LINE_OF_ADVICE = re.compile(r"(?m)^(?:[Pp]ass|Use|Choose|exact=True|tol=|levels=).*")
_KEYWORD = re.compile(
    r"\b(arbitrary|arrivals|avoid|count|digits|exact|idle|jobs|levels|max_level|of|start|to|tol)"
    r"=(True)?"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in `sys.argv`, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack Greek letters
    try:
        return _run(parse(sys.argv[1:] if argv is None else argv))
    except SystemExit as stop:  # after --help or --version, whose text may still need flushing
        return _write("") or int(stop.code or 0)
    except UsageError as error:
        return _fail(str(error), USAGE)
    except MarkovSpecError as error:
        return _fail(_with_options_for_keywords(str(error)))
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
    """Run a parsed command, print its output, and return its exit status."""
    with _limits_set_to(args.limit), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        model = None
        if "model" in args:
            model = read_model(args.model)
            refuse_assignments(model, getattr(args, "extra", ()))
        with long_integers:  # an exact answer may be long; a number in a model file may not
            output = args.run(model, args)
            text = as_json(output.data) if args.json else output.text
    failure = _write(f"{text}\n" if text else "", as_utf8=output.is_source)
    return failure or output.status


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Without the file and the line in markovspec that it comes from."""
    remark(f"warning: {message}")


@contextlib.contextmanager
def _limits_set_to(sizes: dict[str, int]) -> Iterator[None]:
    """Change some size limits for one command only, since a program may call `main`."""
    before = dataclasses.asdict(limits)
    try:
        for name, size in sizes.items():
            setattr(limits, name, size)
        yield
    finally:
        for name, size in before.items():
            setattr(limits, name, size)


def _write(text: str, as_utf8: bool = False) -> int:
    """Write to standard output. Returns 0, or the exit status of a failure.

    A reader that stops early, such as `head`, is no failure.
    """
    try:
        if as_utf8 and isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.flush()
            sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))
            sys.stdout.flush()
        else:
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


def _with_options_for_keywords(message: str) -> str:
    """Turn advice such as "Pass digits=50" into "Pass --digits 50"."""

    def as_option(keyword: re.Match[str]) -> str:
        option = "--" + keyword[1].replace("_", "-")
        has_value = re.match(r"\w", keyword.string[keyword.end() :])
        return f"{option} " if has_value else option

    def rewritten(line: re.Match[str]) -> str:
        return _KEYWORD.sub(as_option, line[0]).replace("closed_form", "--closed-form")

    return _LINE_OF_ADVICE.sub(rewritten, message)
