"""The file that holds a model, claims about it, and the proposals that prove them.

It is JSON. Nothing in it is believed: the states are searched again, and each claim must hold the
interval that the checker then finds. The digest only shows damage that would leave a valid proof.
"""

from __future__ import annotations

import contextlib
import gc
import hashlib
import json
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import flint
import numpy as np

from markovspec.errors import MarkovSpecError
from markovspec.language.files import loads
from markovspec.language.instance import Instance, instantiate
from markovspec.language.model import declaration_of
from markovspec.language.writer import write_toml
from markovspec.support.limits import require

from .bounds import Checker, Ends, Generator, Reward
from .questions import answer
from .rules import Rules, State, Stop
from .values import NotProved
from .window import Cut, Window

KIND, FORMAT = "markovspec certificate", 1
_lock = threading.RLock()


@contextlib.contextmanager
def balls_of(bits: int) -> Iterator[None]:
    """FLINT has one precision for all threads. The collector of cycles is held back meanwhile, as
    it would spend a quarter of the time on the many states."""
    with _lock:
        before, flint.ctx.prec, collects = flint.ctx.prec, bits, gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            flint.ctx.prec = before
            if collects:
                gc.enable()


@dataclass(eq=False)
class Proposal:
    """V and each h in the near states of a window, and the tail of V."""

    checker: Checker
    v: np.ndarray
    ratio: flint.fmpq
    weights: Mapping[State, flint.fmpq]
    h: dict[Reward, np.ndarray] = field(default_factory=dict)


def _name(state: State) -> str:
    """The values of the variables; then the clocks, the turn, the busy period and the batch."""

    def text(part: Any) -> str:
        return f"({' '.join(map(text, part))})" if isinstance(part, tuple) else str(part)

    clocks, turn, busy, batch = state[-1]
    extra = [text((clocks, turn, int(busy), batch or ()))] * bool(clocks or turn or busy or batch)
    return " ".join([*map(str, state[:-1]), *extra])


def _key(stop: Stop | None, f: Reward) -> str:
    return "; ".join(str(part) for part in (*(stop or ()), *f))


def _digest(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _packed(values: np.ndarray) -> str:
    return " ".join(f"{int(value):x}" for value in values.tolist())


def write(
    instance: Instance,
    subject: Mapping[str, str],
    claims: Mapping[str, Ends],
    proposals: list[Proposal],
) -> str:
    content: dict[str, Any] = {
        "kind": KIND,
        "format": FORMAT,
        "model": write_toml(instance.declared),
    }
    content["subject"] = dict(subject)
    content["claims"] = {question: list(map(str, ends)) for question, ends in claims.items()}
    content["proofs"] = []
    for own in proposals:
        window = own.checker.window
        content["proofs"].append(
            {
                "level": window.rules.level,
                "cut": None if window.rules.level is None else list(window.cut),
                "bits": own.checker.generator.bits,
                "size": len(window.states) + len(window.classes),
                "states": [_name(window.states[k]) for k in np.flatnonzero(window.near)],
                "ratio": str(own.ratio),
                "weights": {_name(state): str(weight) for state, weight in own.weights.items()},
                "v": _packed(own.v),
                "h": {_key(window.rules.stop, f): _packed(h) for f, h in own.h.items()},
            }
        )
    return json.dumps(content | {"digest": _digest(content)}, indent=0) + "\n"


def check(data: bytes) -> tuple[str, dict[str, str], dict[str, Ends]]:
    """The model's text, the subject and the claims of a certificate, once they are proved."""
    try:
        content = json.loads(data)
        if content["kind"] != KIND or content["format"] != FORMAT:
            raise NotProved(f"the file is no certificate of format {FORMAT}")
        if content.pop("digest") != _digest(content):
            raise NotProved("the certificate has been changed or damaged")
        instance = instantiate(declaration_of(loads(content["model"])))
        claims = {
            q: (Fraction(low), Fraction(high)) for q, (low, high) in content["claims"].items()
        }
        proofs = _Proofs(instance, content["proofs"])
        for question, (low, high) in claims.items():
            least, most = answer(instance, content["subject"], question, proofs.bound)
            if not low <= least <= most <= high:
                raise NotProved(f'the certificate does not prove its claim about "{question}"')
        return content["model"], content["subject"], claims
    except MarkovSpecError:
        raise
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError):
        raise NotProved("the file is no certificate, or is damaged") from None


class _Proofs:
    def __init__(self, instance: Instance, proofs: list[Any]) -> None:
        self.instance, self.proofs = instance, proofs
        self._checkers: dict[tuple[int, Stop | None], tuple[Checker, list[int]]] = {}

    def bound(self, stop: Stop | None, f: Reward) -> Ends:
        """What all the proofs that have an h for this reward show together."""
        found = []
        for number, proof in enumerate(self.proofs):
            if _key(stop, f) in proof["h"]:
                require("digits", (bits := int(proof["bits"])) / 30, "The certificate")
                with balls_of(2 * bits):
                    if (number, stop) not in self._checkers:
                        self._checkers[number, stop] = self._checker(proof, stop)
                    checker, rows = self._checkers[number, stop]
                    found.append(checker.bounds(f, _unpacked(proof["h"][_key(stop, f)], rows))[0])
        return max(low for low, _ in found), min(high for _, high in found)

    def _checker(self, proof: Any, stop: Stop | None) -> tuple[Checker, list[int]]:
        def admit(_: State, count: int) -> None:
            if count >= proof["size"]:
                raise NotProved("the rules lead to a state that the certificate lacks")

        require("states", proof["size"], "The certificate")
        level = (
            None
            if stop or proof["level"] is None
            else range(len(self.instance.names))[proof["level"]]
        )
        cut = Cut() if level is None else Cut(*map(int, proof["cut"]))
        window = Window(Rules(self.instance, level, stop), cut, admit)
        row = {name: k for k, name in enumerate(proof["states"])}
        rows = [row.get(_name(window.states[k]), -1) for k in np.flatnonzero(window.near)]
        if -1 in rows:
            raise NotProved("the rules lead to a state that the certificate lacks")
        weights = {own: _rational(proof["weights"][_name(own)]) for own in window.classes}
        generator, v = Generator(window, int(proof["bits"])), _unpacked(proof["v"], rows)
        return Checker(generator, v, _rational(proof["ratio"]), weights), rows


def _rational(text: str) -> flint.fmpq:
    return flint.fmpq(*Fraction(text).as_integer_ratio())


def _unpacked(text: str, rows: list[int]) -> np.ndarray:
    return np.array([int(word, 16) for word in text.split()], dtype=object)[rows]
