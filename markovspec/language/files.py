"""Reading model files, as editors save them and as people type them."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from markovspec.errors import LimitError, ModelError, describe, shorten, unknown
from markovspec.language.expressions import to_expr
from markovspec.language.expressions.parser import read_decimal
from markovspec.language.expressions.tree import num
from markovspec.support.limits import limits, require

from .model import MODEL_KEYS, Model, with_source
from .scope import located
from .writer import FORMAT

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_KEY = r"""[A-Za-z0-9_-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'"""


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model file."""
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


def loads(text: str | bytes) -> Model:
    """Read a model from the text of a model file."""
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
    rules = content.get("rules")
    for fields in rules.values() if isinstance(rules, dict) else ():
        for key in ("when", "pause") if isinstance(fields, dict) else ():
            if isinstance(fields.get(key), bool):
                fields[key] = str(fields[key])
    return Model(**content)


def _decode(data: bytes) -> str:
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data:
        encodings = ["utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"]
    if not encodings:
        # Outside comments, refuse what looks like another alphabet, or like damaged UTF-8.
        bare = re.sub(rb"#[^\r\n]*", b"", data)
        foreign = re.search(rb"[\x80-\xff]{3}|[\xc2-\xcf][\x80-\xbf]", bare)
        encodings = ["utf-8"] if foreign else ["utf-8", "cp1252"]
    for encoding in encodings:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise ModelError("the file is not text in a known encoding.\nSave it as UTF-8.")


def _read_float(text: str) -> Any:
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
        line, problem = lines[number - 1].strip(" \t"), str(error).partition(" (at ")[0]
        raise ModelError(
            f"line {number}: {shorten(line)}\n{_remedy(line[:500], problem)}"
        ) from None
    except ValueError:
        raise LimitError("the file has an integer with too many digits.") from None


def _remedy(line: str, problem: str) -> str:
    """How to spell a line that TOML refuses."""
    if re.search("[“”„‘’«»]", line):
        return "Use straight quotes: " + shorten(re.sub("[“”„‘’«»]", '"', line))
    bare = re.sub(r"\"[^\"]*\"|'[^']*'", '""', line).partition("#")[0]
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
