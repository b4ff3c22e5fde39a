"""Keeps the finished rows of a sweep on disk, so that an interrupted sweep can resume.

The file has one JSON value on each line. The first line says which sweep it belongs to, by digests
of the model, the fixed values, the question and the accuracy. Each further line is one row:

    {"format": "markovspec sweep", "version": 1, ..., "model": "e07ce006...", ...}
    ["lambda=0.25", {"orbit": 0.0625}, ""]
    ["lambda=9", {}, "UnstableError: ..."]

Rows are appended as they finish, so a crash can only tear the last line, which is then dropped.
Fractions and mpmath numbers are stored exactly. A file of another sweep is refused and left alone.
"""

import json
import math
import os
from fractions import Fraction
from typing import Any, NamedTuple, SupportsFloat

from markovspec.errors import ModelError, describe
from markovspec.language.model import Model
from markovspec.support.files import read_path, write_text, writing
from markovspec.support.guards import long_integers
from markovspec_backends import lazy_import

from .fingerprint import Fingerprint

FORMAT = "markovspec sweep"
VERSION = 1
# How the digests were made. Release 0.1.0 wrote neither key, and 0.2.0 only the first.
_DIGEST_KEYS = {"calls": "by name", "functions": "by source"}
_AGREEMENT = 1e-9  # one digit fewer than any release promises


class Row(NamedTuple):
    """The results at one point by name, and the reason for any that are missing."""

    results: dict[str, Any]
    reason: str


class Sweep(NamedTuple):
    """All that the rows of a sweep depend on. The grid may change, so it is not among it."""

    model: Model
    values: object
    question: object
    accuracy: object


class Checkpoint:
    """An open checkpoint. `rows` maps the text of each finished point to its row.

    Unless `is_confirmed`, the file is from release 0.1.0 and its digest of the question cannot be
    repeated. Then some rows must be computed again and passed to `confirm` before any is used.
    """

    def __init__(self, path: object, sweep: Sweep) -> None:
        self.path = read_path(path)
        self.rows: dict[str, Row] = {}
        self.is_confirmed = True
        with writing(self.path):
            if self.path.exists() and not self.path.is_file():
                raise self._refusal("is not a plain file")
            if self.path.exists() and self.path.stat().st_size:
                self._resume(sweep)
            else:
                self._begin(sweep)

    def add(self, point: str, row: Row) -> None:
        """Append a finished row to the file."""
        results = {name: _encode(value) for name, value in row.results.items()}
        with long_integers:
            line = json.dumps([point, results, row.reason])
        with writing(self.path), self.path.open("ab") as file:
            file.write(line.encode() + b"\n")

    def confirm(self, point: str, fresh: Row) -> None:
        """Refuse the file unless it has this row, which was just computed, for this point."""
        stored = self.rows[point].results
        if fresh.results.keys() != stored.keys() or not all(
            _agree(value, stored[name]) for name, value in fresh.results.items()
        ):
            raise self._refusal("is from a sweep that differs in its question")

    def _refusal(self, why: str) -> ModelError:
        return ModelError(f'the checkpoint "{self.path}" {why}.\nName another file, or remove it.')

    def _begin(self, sweep: Sweep) -> None:
        digests = {part: Fingerprint(value).digest for part, value in sweep._asdict().items()}
        header = {"format": FORMAT, "version": VERSION} | _DIGEST_KEYS | digests
        write_text(self.path, json.dumps(header) + "\n")

    def _resume(self, sweep: Sweep) -> None:
        *lines, torn_line = self.path.read_bytes().split(b"\n")
        self._check_owner(self._read_header(lines), sweep)
        for number, line in enumerate(lines[1:], 2):
            try:
                with long_integers:
                    point, results, reason = json.loads(line)
                decoded = {name: _decode(value) for name, value in results.items()}
                self.rows[point] = Row(decoded, str(reason))
            except (ValueError, TypeError, KeyError, AttributeError, ZeroDivisionError):
                raise self._refusal(f"is damaged in line {number}") from None
        if torn_line:
            os.truncate(self.path, self.path.stat().st_size - len(torn_line))

    def _read_header(self, lines: list[bytes]) -> dict[str, Any]:
        try:
            header = json.loads(lines[0])
        except (IndexError, ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise self._refusal("was not written by a sweep")
        if header.get("version") != VERSION:
            raise self._refusal(f"has version {header.get('version')}, and not {VERSION}")
        return header

    def _check_owner(self, header: dict[str, Any], sweep: Sweep) -> None:
        """Refuse the file unless its digests are those of this sweep."""
        is_old = "functions" not in header
        fingerprints = {
            part: Fingerprint(value, by_bytecode=is_old) for part, value in sweep._asdict().items()
        }
        changed = [part for part in fingerprints if header.get(part) != fingerprints[part].digest]
        question = fingerprints["question"]
        if changed == ["question"] and question.names_internals and "calls" not in header:
            self.is_confirmed = False
        elif changed == ["question"] and question.depends_on_python:
            raise self._refusal(
                "is from a sweep that differs in its question, or from another version of Python"
            )
        elif changed:
            raise self._refusal(f"is from a sweep that differs in its {' and '.join(changed)}")


def _agree(fresh: object, stored: object) -> bool:
    if isinstance(fresh, list) and isinstance(stored, list):
        return len(fresh) == len(stored) and all(map(_agree, fresh, stored))
    if isinstance(fresh, SupportsFloat) and isinstance(stored, SupportsFloat):
        both_missing = math.isnan(fresh) and math.isnan(stored)
        return both_missing or math.isclose(fresh, stored, rel_tol=_AGREEMENT)
    return fresh == stored


def _encode(value: Any) -> Any:
    """A result in JSON's types, with nothing lost."""
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, list):
        return list(map(_encode, value))
    if isinstance(value, Fraction):
        return {"fraction": [hex(value.numerator), hex(value.denominator)]}
    if type(value).__name__ == "mpf":
        return {"mpf": [hex(int(part)) for part in value._mpf_]}
    raise ModelError(
        f"a checkpoint cannot hold {describe(value)}.\n"
        "Return floats, integers, Fractions, mpf numbers, text, or lists of those."
    )


def _decode(value: object) -> Any:
    """The result that `_encode` wrote."""
    if isinstance(value, list):
        return list(map(_decode, value))
    if not isinstance(value, dict):
        return value
    if "fraction" in value:
        return Fraction(*(int(part, 16) for part in value["fraction"]))
    with lazy_import:
        import mpmath

    sign, mantissa, exponent, bits = (int(part, 16) for part in value["mpf"])
    return mpmath.mp.make_mpf((sign, mpmath.libmp.MPZ(mantissa), exponent, bits))
