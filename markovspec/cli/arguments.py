"""The values of options, as they are typed."""

import argparse
import dataclasses
import os
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

from markovspec import gallery
from markovspec.errors import ModelError, nearest, shorten, unknown
from markovspec.language.declaration import name_of, split_commas
from markovspec.language.files import load
from markovspec.language.model import Model
from markovspec.support.limits import limits, require
from markovspec_backends import lazy_import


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

    def __call__(self, parser: Any, args: Any, pairs: Any, flag: str | None = None) -> None:
        merged = dict(getattr(args, self.dest) or {})
        for name, value in pairs:
            if name in merged:
                raise argparse.ArgumentError(self, f'"{name}" is given twice.')
            merged[name] = value
        setattr(args, self.dest, merged)


def text(word: str) -> str:
    """An argument that is not a path. In an ASCII locale, its other bytes are taken as UTF-8."""
    try:
        return word.encode(errors="surrogateescape").decode()
    except UnicodeError:
        raise argparse.ArgumentTypeError(f"{shorten(word)!a} is not UTF-8 text.") from None


def integer(word: str) -> int:
    """Also written as 1e6."""
    try:
        number = Decimal(word)
        if number.is_finite() and number.adjusted() < 100 and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f'"{shorten(word)}" is not an integer.')


def _pairs(word: str, read: Callable[[str], Any]) -> list[tuple[str, Any]]:
    pieces = [piece.partition("=") for piece in split_commas(text(word))]
    if not all(name.strip() and value.strip() for name, _, value in pieces):
        raise argparse.ArgumentTypeError(
            f'cannot read "{shorten(text(word))}".\nWrite NAME=VALUE, as in c=25 or c=25,mu=0.5. '
            "Decimals take a point, and a number has no commas."
        )
    return [(name_of(name), read(value.strip())) for name, _, value in pieces]


def _value(word: str, depth: int = 1) -> Any:
    """An expression stays text; brackets make an array."""
    if not (word.startswith("[") and word.endswith("]")):
        return word
    require("nesting", depth, "The depth of an array")
    return [_value(item.strip(), depth + 1) for item in split_commas(word[1:-1])]


def values(word: str) -> list[tuple[str, Any]]:
    return _pairs(word, _value)


def sizes(word: str) -> list[tuple[str, int]]:
    pairs, known = _pairs(word, integer), list(dataclasses.asdict(limits))
    for name, size in pairs:
        if name not in known:
            raise argparse.ArgumentTypeError(unknown("limit", name, known))
        if size < 1:
            raise argparse.ArgumentTypeError(f"{name} must be positive.")
    return pairs


def expectation(word: str) -> list[tuple[str, str]]:
    """The last "=" counts, since the result may be a condition such as "j == c"."""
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
    with lazy_import:
        from markovspec.support.drawing import picture_format

    picture_format(path := output_path(word))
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
    match = f"{word}.toml" if os.path.isfile(f"{word}.toml") else nearest(word, gallery.names())
    hint = f'Did you mean "{match}"?' if match else '"markovspec examples" lists the examples.'
    raise ModelError(f'"{shorten(word)}" is neither a file nor an example.\n{hint}')


def given(args: argparse.Namespace, names: str) -> dict[str, Any]:
    """Those of these options that were given, as keywords. The others keep Python's defaults."""
    found = {name: getattr(args, name) for name in names.split()}
    return {
        name: value for name, value in found.items() if value is not None and value is not False
    }


def refuse(args: argparse.Namespace, names: str, reason: str) -> None:
    """An option that would have no effect is an error."""
    for name in given(args, names):
        raise UsageError(f"--{name} {reason}.")


def open_rules(args: argparse.Namespace) -> bool | list[str]:
    """What --arbitrary asks for: all clocks, the rules that it lists, or nothing."""
    return (
        [name.strip() for name in args.arbitrary.split(",")]
        if args.arbitrary
        else args.arbitrary is not None
    )


def wait_options(args: argparse.Namespace, of: str | None) -> dict[str, Any] | None:
    """The keywords of `waiting_time`."""
    if of is None:
        refuse(args, "order arrivals count", "goes with --wait")
        return None
    options = {
        k: [x.strip() for x in v.split(",")] for k, v in given(args, "arrivals count").items()
    }
    order = args.order or "random"
    pairs = (piece.partition("=") for piece in order.split(","))
    return options | {
        "of": of,
        "order": {k.strip(): v.strip() for k, _, v in pairs} if "=" in order else order,
    }
