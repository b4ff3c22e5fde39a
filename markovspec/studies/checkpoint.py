"""The finished rows of a sweep on disk: a line of JSON for the question, then one per row."""

import json
import math
import os
from fractions import Fraction
from typing import Any, SupportsFloat

from markovspec.errors import ModelError, describe
from markovspec.support.files import read_path, write_text, writing
from markovspec_backends import lazy_import

from .fingerprint import Fingerprint

FORMAT, VERSION = "markovspec sweep", 1
Row = tuple[dict[str, Any], str]  # the results, and the reason for any that are missing


class Checkpoint:
    """`rows` maps the text of each finished point to its row.

    Unless `is_confirmed`, the file is from the first release and its digest of the question cannot
    be compared. Then `confirm` must be called before the rows are used.
    """

    def __init__(self, path: object, **asked: object) -> None:
        self.path = read_path(path)
        self.rows: dict[str, Row] = {}
        self.is_confirmed = True
        prints = {part: Fingerprint(value) for part, value in asked.items()}
        header = {"format": FORMAT, "version": VERSION, "calls": "by name"}
        with writing(self.path):
            if self.path.exists() and not self.path.is_file():
                raise self._refusal("is not a plain file")
            if self.path.exists() and self.path.stat().st_size:
                self._resume(prints)
            else:
                header |= {part: found.digest for part, found in prints.items()}
                write_text(self.path, json.dumps(header) + "\n")

    def _refusal(self, why: str) -> ModelError:
        return ModelError(f'the checkpoint "{self.path}" {why}.\nName another file, or remove it.')

    def _resume(self, prints: dict[str, Fingerprint]) -> None:
        *lines, torn = self.path.read_bytes().split(b"\n")
        try:
            found = json.loads(lines[0])
        except (IndexError, ValueError, RecursionError):
            found = None
        if not isinstance(found, dict) or found.get("format") != FORMAT:
            raise self._refusal("was not written by a sweep")
        if found.get("version") != VERSION:
            raise self._refusal(f"has version {found.get('version')}, and not {VERSION}")
        changed = [part for part, own in prints.items() if found.get(part) != own.digest]
        if changed == ["question"] and prints["question"].was_internal and "calls" not in found:
            self.is_confirmed = False
        elif changed:
            raise self._refusal(f"is from a sweep that differs in its {' and '.join(changed)}")
        for number, line in enumerate(lines[1:], 2):
            try:
                point, results, reason = json.loads(line)
                self.rows[point] = {k: _decode(v) for k, v in results.items()}, str(reason)
            except (ValueError, TypeError, KeyError, AttributeError):
                raise self._refusal(f"is damaged in line {number}") from None
        if torn:
            os.truncate(self.path, self.path.stat().st_size - len(torn))

    def confirm(self, point: str, row: Row) -> None:
        """Refuse the file unless it has this row, which was just computed, for this point."""
        ours, theirs = row[0], self.rows[point][0]
        if ours.keys() != theirs.keys() or not all(_agree(ours[k], theirs[k]) for k in ours):
            raise self._refusal("is from a sweep that differs in its question")

    def add(self, point: str, row: Row) -> None:
        line = json.dumps([point, {k: _encode(v) for k, v in row[0].items()}, row[1]])
        with writing(self.path), self.path.open("ab") as file:
            file.write(line.encode() + b"\n")


def _agree(a: object, b: object) -> bool:
    """To nine digits, one fewer than either of two releases promises."""
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_agree, a, b))
    if isinstance(a, SupportsFloat) and isinstance(b, SupportsFloat):
        return math.isclose(a, b, rel_tol=1e-9) or (math.isnan(a) and math.isnan(b))
    return a == b


def _encode(value: Any) -> Any:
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
    if not isinstance(value, dict):
        return list(map(_decode, value)) if isinstance(value, list) else value
    if "fraction" in value:
        return Fraction(*(int(part, 16) for part in value["fraction"]))
    with lazy_import:
        import mpmath

    sign, mantissa, power, bits = (int(part, 16) for part in value["mpf"])
    return mpmath.mp.make_mpf((sign, mpmath.libmp.MPZ(mantissa), power, bits))
