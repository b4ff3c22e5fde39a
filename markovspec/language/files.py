"""Reading model files, as editors save them and as people type them.

A model file is TOML. Around the standard library's reader, this adds what it lacks: other encodings
than UTF-8, exact decimals, limits against texts that take long to read, and for a line that TOML
refuses, the spelling that was probably meant.
"""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from markovspec.errors import LimitError, ModelError, describe, shorten, unknown
from markovspec.language.expressions import Expr, to_expr
from markovspec.language.expressions.parser import read_decimal
from markovspec.language.expressions.tree import num
from markovspec.support.guards import within_memory
from markovspec.support.limits import limits, require

from .model import MODEL_KEYS, Model, with_source
from .scope import located
from .writer import FORMAT

_MARKS = (  # byte-order marks; those of UTF-32 begin as those of UTF-16 do, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# One part of a dotted TOML key: bare, or in either kind of quotes.
_KEY = r"""[A-Za-z0-9_-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'"""


@within_memory
def load(path: str | os.PathLike[str]) -> Model:
    """Read a model file.

    Parameters
    ----------
    path : str or path
        A TOML file, in UTF-8, UTF-16, UTF-32 or Windows-1252.

    Returns
    -------
    Model
        Its errors name the file.

    Raises
    ------
    ModelError
        If the file cannot be read, or is no model. The message gives the line or the rule.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import markovspec as ms
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder) / "queue.toml"
    ...     _ = path.write_text(ms.example("mmc").to_toml(), encoding="utf-8")
    ...     ms.load(path) == ms.example("mmc")
    True
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"expected the path of a model file, but got {describe(path)}.")
    try:
        with open(path, "rb") as file:
            data = file.read(int(limits.file_size) + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"cannot read {shorten(os.fspath(path), 200)}: {reason}.") from None
    source = Path(path).name
    with located(source):
        model = loads(data)
    return with_source(model, source)


@within_memory
def loads(text: str | bytes) -> Model:
    """Read a model from the text of a model file.

    Parameters
    ----------
    text : str or bytes

    Returns
    -------
    Model

    Raises
    ------
    ModelError
        If the text is no model. The message gives the line or the rule.

    Examples
    --------
    >>> import markovspec as ms
    >>> model = ms.loads('''
    ... [variables]
    ... n = "0.."
    ... [rules]
    ... arrive = { rate = 1, do = "n += 1" }
    ... serve = { when = "n > 0", rate = 2, do = "n -= 1" }
    ... ''')
    >>> list(model.rules)
    ['arrive', 'serve']
    """
    if not isinstance(text, str | bytes):
        raise ModelError(f"expected the text of a model file, but got {describe(text)}.")
    require("file_size", len(text), "The model file")
    content = _read_toml(_decode(text) if isinstance(text, bytes) else text)
    version = content.pop("format", FORMAT)
    if version != FORMAT or isinstance(version, bool):
        raise ModelError(
            f"this release reads format = {FORMAT}, and the file has "
            f"format = {describe(version)}.\nA newer format needs a newer markovspec."
        )
    for key in content:
        if key not in MODEL_KEYS:
            raise ModelError(unknown("key", key, MODEL_KEYS))
    _truth_values_to_text(content.get("rules"))
    return Model(**content)


def _truth_values_to_text(rules: object) -> None:
    """Let `when = true` stand in a file. In Python, a bool is refused as a slip with sympy."""
    if not isinstance(rules, dict):
        return
    for keys in rules.values():
        for key in ("when", "pause"):
            if isinstance(keys, dict) and isinstance(keys.get(key), bool):
                keys[key] = str(keys[key])


def _decode(data: bytes) -> str:
    for encoding in _likely_encodings(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise ModelError("the file is not text in a known encoding.\nSave it as UTF-8.")


def _likely_encodings(data: bytes) -> list[str]:
    """The encodings to try, in order."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    if b"\0" in data:  # UTF-16 without a mark, in which each ASCII sign has a zero byte
        return ["utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"]
    # Windows-1252 reads almost anything. So it is not tried if the text, outside its comments,
    # looks like another alphabet or like damaged UTF-8.
    without_comments = re.sub(rb"#[^\r\n]*", b"", data)
    looks_foreign = re.search(rb"[\x80-\xff]{3}|[\xc2-\xcf][\x80-\xbf]", without_comments)
    return ["utf-8"] if looks_foreign else ["utf-8", "cp1252"]


def _read_float(text: str) -> Expr:
    """The exact value of a TOML decimal. Infinity and NaN are errors."""
    return to_expr(float(text)) if text[-3:] in ("inf", "nan") else num(read_decimal(text))


def _check_sizes(text: str) -> None:
    """Refuse the short texts that take long to read."""
    # tomllib takes quadratic time and memory in the parts of a dotted key.
    if re.search(rf"(?:\.[ \t]*+(?:{_KEY})[ \t]*+){{{int(limits.nesting)}}}", text):
        raise LimitError("the file has a dotted key with more parts than limits.nesting.")
    if re.search(r"\b0[xob][0-9a-fA-F_]{1000}", text):
        raise LimitError("the file has an integer with too many digits.")
    powers = re.findall(r"[0-9.][eE][-+]?[0_]*+([0-9_]{3,8})", text)
    digits = sum(min(int("0" + power.replace("_", "")), limits.exponent) for power in powers)
    require("file_size", digits, "The model file, with its numbers written out,")


def _read_toml(text: str) -> dict[str, Any]:
    """The content of a TOML text, with any kind of line end, and with exact decimals."""
    lines = re.split(r"\r*\n|\r", text.lstrip("\ufeff").rstrip("\x1a"))
    text = "\n".join(lines)
    _check_sizes(text)
    try:
        return tomllib.loads(text, parse_float=_read_float)
    except RecursionError:
        raise LimitError("the file's arrays or tables are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"\(at line (\d+), column \d+\)", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line = lines[number - 1].strip(" \t")
        problem = str(error).partition(" (at ")[0]
        raise ModelError(
            f"line {number}: {shorten(line)}\n{_remedy(line[:500], problem)}"
        ) from None
    except ValueError:
        raise LimitError("the file has an integer with too many digits.") from None


def _remedy(line: str, problem: str) -> str:
    """How to spell a line that TOML refuses."""
    if re.search("[“”„‘’«»]", line):
        return "Use straight quotes: " + shorten(re.sub("[“”„‘’«»]", '"', line))
    bare = re.sub(r"\"[^\"]*\"|'[^']*'", '""', line).partition("#")[0]  # no text, no comment
    if odd := re.search(r"[^\S \t]|[\u200b\ufeff]", bare):
        return f"Replace the invisible character U+{ord(odd[0]):04X} by a plain space."
    if line.startswith("```"):
        return "Remove the Markdown fence around the model."
    if bare.startswith(("//", "%", ";")):
        return 'Begin a comment with "#".'
    if re.match(r"\w+\s*:", bare):
        return "Write: name = value"
    if key := re.search(r"(?:^|[\[.{,])\s*(\w*[^\x00-\x7f]\w*)\s*(?:=|\]$)", bare):
        return f'Put the name in quotes: "{key[1]}"'
    if "overwrite" in problem or "twice" in problem or "Duplicate" in problem:
        return "This name is given twice. Remove or rename one."
    if comma := re.search(r"=\s*(-?\d+),(\d+)\s*$", bare):
        return f"Write decimals with a point, and no thousands separator: {comma[1]}.{comma[2]}"
    if point := re.search(r"[=\[,]\s*(-?)(\.\d+|\d+\.(?![\d.]))(?![\d.]*[*/])", bare):
        return f"Write a digit on both sides of the point: {point[1]}{float(point[2])}"
    if "{" in bare and "}" not in bare:
        return "A rule in braces must stay on one line. Write a longer one as a [rules.NAME] table."
    for value in re.findall(r"=\s*([^\"\[{,}\s][^,}]*)", bare):
        if not re.fullmatch(r"[-+]?\d+(\.\d+)?([eE][-+]?\d+)?|true|false", value.strip()):
            return f'Put the expression in quotes: "{value.strip()}"'
    if item := re.search(r"[\[,]\s*(\d+\s*/\s*\d+)", bare):
        return f'Put the expression in quotes: "{item[1]}"'
    return f"This is not valid TOML: {problem}."
