"""The errors that markovspec raises."""

import difflib
import numbers
import unicodedata
from collections.abc import Iterable


class MarkovSpecError(Exception):
    """Base class of every error that markovspec raises."""


class ModelError(MarkovSpecError):
    """The declaration, the values or the question are wrong."""


class UnstableError(MarkovSpecError):
    """The model has no stationary distribution."""


class AccuracyError(MarkovSpecError):
    """The accuracy asked for was not reached."""


class LimitError(MarkovSpecError):
    """A size limit in `markovspec.limits` was passed."""

    _share = 0.0  # of the need that the limit allows, if that is known


def beyond_limit(message: str, share: float) -> LimitError:
    error = LimitError(message)
    error._share = share
    return error


def share_allowed(error: LimitError) -> float:
    return error._share


class RangeError(AccuracyError):
    """A number left the range of floats. Analyses catch this and repeat with wider numbers."""

    def __init__(self) -> None:
        super().__init__("A number left the range of floats. Pass digits=20 for a wider range.")

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return RangeError, ()


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a misspelling of."""

    def fold(text: str) -> str:
        text = unicodedata.normalize("NFKC", text).lower()
        if len(text) == 1 and unicodedata.name(text, "").startswith("GREEK"):
            return unicodedata.name(text).split()[-1].lower().replace("lamda", "lambda")
        return text

    folded = {fold(option): option for option in known}
    close = difflib.get_close_matches(fold(name[:100]), folded, n=1)
    return folded[close[0]] if close else None


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`."""
    options = list(known)
    message = f'unknown {kind} "{shorten(str(name))}".'
    if match := nearest(str(name), options):
        return f'{message} Did you mean "{match}"?'
    return f"{message} Known: {shorten(', '.join(options), 200) or 'none'}."


def describe(value: object) -> str:
    """A value as a message names it: a plain one as it is written, any other by its type."""
    kind = type(value).__name__.lstrip("_")
    plain = (str, bytes, numbers.Number, list, tuple, dict, set, range, type(None), type(...))
    if isinstance(value, plain) or hasattr(value, "free_symbols"):
        text = shorten(repr(value))
        if "\n" not in text:
            return text
    return f"an object of type {kind}"


def shorten(text: str, length: int = 80) -> str:
    """`text`, cut to a length that suits a message."""
    return text if len(text) <= length else text[: length - 3] + "..."
