"""Converts the words of a command line to the arguments of Python calls.

The first part reads single values, such as `1e6`, `c=25,mu=0.5` or the name of a model. `argparse`
calls these functions as it parses. Numbers and expressions for the model stay text, so that 0.1
reaches it as exactly one tenth. The second part collects parsed options into keywords, and refuses
those that would have no effect.
"""

import argparse
import dataclasses
import os
import re
from collections.abc import Callable, Iterable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

from markovspec import gallery
from markovspec.errors import ModelError, nearest, shorten, unknown
from markovspec.language.files import load
from markovspec.language.model import Model
from markovspec.language.reading import name_of, split_commas
from markovspec.support.limits import limits, require
from markovspec_backends import lazy_import

_MOST_INTEGER_DIGITS = 100  # so that 1e999999999 is refused, and not written out
_ASSIGNMENT = re.compile(r"\s*(?P<name>\w+)\s*=(?!=)")  # the start of "c=22", but not of "c==22"


class UsageError(Exception):
    """The command itself is wrong, whatever the model."""


class Once(argparse.Action):
    """An option that takes one value. A second would silently replace the first."""

    def __call__(
        self, parser: object, args: object, value: object, flag: str | None = None
    ) -> None:
        if getattr(args, self.dest) is not None:
            raise argparse.ArgumentError(self, "it is given twice.")
        setattr(args, self.dest, value)


class Merge(argparse.Action):
    """An option that gives (name, value) pairs, and may be repeated for other names."""

    def __call__(self, parser: object, args: object, pairs: Any, flag: str | None = None) -> None:
        merged = dict(getattr(args, self.dest) or {})
        for name, value in pairs:
            if name in merged:
                raise argparse.ArgumentError(self, f'"{name}" is given twice.')
            merged[name] = value
        setattr(args, self.dest, merged)


# Single values


def text(word: str) -> str:
    """An argument that is not a path. In an ASCII locale, its other bytes are taken as UTF-8."""
    try:
        return word.encode(errors="surrogateescape").decode()
    except UnicodeError:
        raise argparse.ArgumentTypeError(f"{shorten(word)!a} is not UTF-8 text.") from None


def integer(word: str) -> int:
    """A whole number, which may also be written as 1e6."""
    try:
        number = Decimal(word)
        is_modest = number.is_finite() and number.adjusted() < _MOST_INTEGER_DIGITS
        if is_modest and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f'"{shorten(word)}" is not an integer.')


def named_values(word: str) -> list[tuple[str, Any]]:
    """The values of parameters or variables in "c=25,mu=1/3,D=[[1, 2], [3, 4]]"."""
    return _pairs(word, _expression_or_array)


def named_sizes(word: str) -> list[tuple[str, int]]:
    """The size limits in "states=1e9,memory=2e10"."""
    pairs = _pairs(word, integer)
    known = list(dataclasses.asdict(limits))
    for name, size in pairs:
        if name not in known:
            raise argparse.ArgumentTypeError(unknown("limit", name, known))
        if size < 1:
            raise argparse.ArgumentTypeError(f"{name} must be positive.")
    return pairs


def _pairs(word: str, read_value: Callable[[str], Any]) -> list[tuple[str, Any]]:
    """The (name, value) pairs in "NAME=VALUE,NAME=VALUE". Commas in brackets do not divide."""
    pieces = [piece.partition("=") for piece in split_commas(text(word))]
    if not all(name.strip() and value.strip() for name, _, value in pieces):
        raise argparse.ArgumentTypeError(
            f'cannot read "{shorten(text(word))}".\nWrite NAME=VALUE, as in c=25 or c=25,mu=0.5. '
            "Decimals take a point, and a number has no commas."
        )
    return [(name_of(name), read_value(value.strip())) for name, _, value in pieces]


def _expression_or_array(word: str, depth: int = 1) -> Any:
    """An expression stays text; square brackets make a list."""
    if not (word.startswith("[") and word.endswith("]")):
        return word
    require("nesting", depth, "The depth of an array")
    return [_expression_or_array(item.strip(), depth + 1) for item in split_commas(word[1:-1])]


def expected_value(word: str) -> list[tuple[str, str]]:
    """The one pair in "RESULT=NUMBER". The last "=" counts, since a result may be "j == c"."""
    name, _, value = (part.strip() for part in text(word).rpartition("="))
    if not name or not value or name[-1] in "=<>!":
        raise argparse.ArgumentTypeError(
            f'cannot read "{shorten(text(word))}".\nWrite RESULT=NUMBER, as in L0=66.18.'
        )
    return [(name, value)]


def output_path(word: str) -> Path:
    """A file to be written, checked before the work is done."""
    path = Path(os.path.expanduser(word))
    if os.path.isdir(path):
        raise ModelError(f'cannot write "{path}": it is a folder.\nName a file.')
    if not os.path.isdir(path.parent):
        raise ModelError(f'cannot write "{path}": there is no folder "{path.parent}".')
    return path


def plot_path(word: str) -> Path:
    """A picture to be written, in a format that matplotlib knows."""
    with lazy_import:
        from markovspec.support.drawing import picture_format

    path = output_path(word)
    picture_format(path)
    with lazy_import:
        import matplotlib

    matplotlib.use("agg")  # no window, and no need for a screen
    return path


def read_model(word: str) -> Model:
    """A file, or else the example of that name. A name with a suffix or a folder is a file."""
    if not word.isidentifier() or (os.path.exists(word) and not os.path.isdir(word)):
        return load(word)
    if word in gallery.names():
        return gallery.example(word)
    similar = f"{word}.toml" if os.path.isfile(f"{word}.toml") else nearest(word, gallery.names())
    hint = f'Did you mean "{similar}"?' if similar else '"markovspec examples" lists the examples.'
    raise ModelError(f'"{shorten(word)}" is neither a file nor an example.\n{hint}')


# Parsed options


def refuse_assignments(model: Model, results: Iterable[str]) -> None:
    """Raise an error if a word that should name a result, such as "n > 40", is one like "c=22".

    The user has then left out --set. With a variable, as in "n = 1", a condition was probably
    meant, and the parser of expressions says so.
    """
    for word in results:
        assignment = _ASSIGNMENT.match(word)
        if not assignment or word in model.measures:
            continue
        if assignment["name"] not in [*model.variables, *model.measures]:
            setting = shorten("".join(word.split()))
            raise ModelError(
                f'"{shorten(word)}" is not a result.\n'
                f"To give a parameter a value, write: --set {setting}"
            )


def given(args: argparse.Namespace, names: str) -> dict[str, Any]:
    """Those of these options that were given, as keywords. The others keep Python's defaults."""
    options = {name: getattr(args, name) for name in names.split()}
    return {
        name: value for name, value in options.items() if value is not None and value is not False
    }


def refuse(args: argparse.Namespace, names: str, reason: str) -> None:
    """Raise `UsageError` if one of these options was given, since it would have no effect."""
    useless = list(given(args, names))
    if useless:
        raise UsageError(f"--{useless[0]} {reason}.")


def arbitrary_laws(args: argparse.Namespace) -> bool | list[str]:
    """Whose laws --arbitrary leaves open: those of all clocks (True), of some rules, or none."""
    if args.arbitrary is None:
        return False
    return _rule_names(args.arbitrary) if args.arbitrary else True


def wait_options(args: argparse.Namespace, of: str | None) -> dict[str, Any] | None:
    """The keywords of `waiting_time` for the customers that `of` counts; None without `of`."""
    if of is None:
        refuse(args, "order arrivals count", "goes with --wait")
        return None
    rules = {name: _rule_names(word) for name, word in given(args, "arrivals count").items()}
    return rules | {"of": of, "order": _discipline(args.order or "random")}


def _rule_names(word: str) -> list[str]:
    return [name.strip() for name in word.split(",")]


def _discipline(word: str) -> str | dict[str, str]:
    """One order of service, such as "fifo"; or from "serve=fifo,retry=random" one for each rule."""
    if "=" not in word:
        return word
    pieces = (piece.partition("=") for piece in word.split(","))
    return {rule.strip(): order.strip() for rule, _, order in pieces}
