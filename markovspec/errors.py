"""The errors that markovspec raises, and helpers that word their messages.

Users catch five classes: `MarkovSpecError`, and under it `ModelError`, `UnstableError`,
`AccuracyError` and `LimitError`. A message says what is wrong in its first line, and gives a
remedy in the next. Stored pickles name these classes, so they stay in this module.
"""

import difflib
import numbers
import unicodedata
from collections.abc import Iterable

_LONGEST_NAME = 100  # characters that are compared in the search for a similar name
_LONGEST_LIST = 200  # characters of known names that a message lists


class MarkovSpecError(Exception):
    """Base class of every error that markovspec raises."""


class ModelError(MarkovSpecError):
    """The declaration, the values or the question are wrong, or a file cannot be used."""


class UnstableError(MarkovSpecError):
    """The model has no stationary distribution: it is transient or null recurrent."""


class AccuracyError(MarkovSpecError):
    """The accuracy asked for was not reached, stability is undecided, or there is no proof."""


class LimitError(MarkovSpecError):
    """A size limit in `markovspec.limits` was passed, or the machine ran out of memory."""

    _share = 0.0  # the limit divided by the need, if that is known


def beyond_limit(message: str, share: float) -> LimitError:
    """A `LimitError` that remembers what share of the need the limit allows.

    From that share, a solver works out which looser tolerance would fit within the limit.
    """
    error = LimitError(message)
    error._share = share
    return error


def share_allowed(error: LimitError) -> float:
    """The limit divided by the need; 0 if that is not known."""
    return error._share


class RangeError(AccuracyError):
    """A number left the range of floats. Analyses catch this and repeat with wider numbers."""

    def __init__(self) -> None:
        super().__init__("A number left the range of floats. Pass digits=20 for a wider range.")

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return RangeError, ()


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a misspelling of; None if none is close."""
    by_plain_spelling = {_plain_spelling(option): option for option in known}
    matches = difflib.get_close_matches(
        _plain_spelling(name[:_LONGEST_NAME]), by_plain_spelling, n=1
    )
    return by_plain_spelling[matches[0]] if matches else None


def _plain_spelling(name: str) -> str:
    """The name in lower case, with a Greek letter written out, so that "λ" matches "lambda"."""
    name = unicodedata.normalize("NFKC", name).lower()
    if len(name) == 1 and unicodedata.name(name, "").startswith("GREEK"):
        letter = unicodedata.name(name).split()[-1].lower()
        return letter.replace("lamda", "lambda")  # Unicode spells it without the b
    return name


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`. `kind` is a noun, such as "rule"."""
    options = list(known)
    message = f'unknown {kind} "{shorten(str(name))}".'
    match = nearest(str(name), options)
    if match:
        return f'{message} Did you mean "{match}"?'
    return f"{message} Known: {shorten(', '.join(options), _LONGEST_LIST) or 'none'}."


def describe(value: object) -> str:
    """A value as a message names it: a plain one as it is written, any other by its type."""
    plain_types = (str, bytes, numbers.Number, list, tuple, dict, set, range, type(None), type(...))
    is_sympy = hasattr(value, "free_symbols")
    if isinstance(value, plain_types) or is_sympy:
        try:
            text = shorten(repr(value))
        except ValueError:  # Python does not write integers of thousands of digits
            return "a value with thousands of digits"
        if "\n" not in text:
            return text
    return f"an object of type {type(value).__name__.lstrip('_')}"


def shorten(text: str, length: int = 80) -> str:
    """`text`, cut to a length that suits a message."""
    return text if len(text) <= length else text[: length - 3] + "..."
