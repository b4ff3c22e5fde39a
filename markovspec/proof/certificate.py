"""Certificates: JSON files that hold a model, intervals for its results, and the proofs of those.

A proof consists of a Lyapunov function V and, for each reward, an approximate solution h of
Poisson's equation. Both are listed for the states below some level; beyond it, h is 0 and V is
w(phase) * ratio**level.

Nothing in a certificate is believed. The states are searched again from the model's rules, the
intervals that V and h prove are derived again, and each claim must hold that interval. All that
`check` returns has taken part in this; a file with anything more to say is refused. The digest only
shows damage that would leave a valid proof.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq
from gmpy2 import mpq

from markovspec.errors import MarkovSpecError, shorten
from markovspec.language.declaration import declaration_of
from markovspec.language.files import loads
from markovspec.language.model import Model
from markovspec.language.writer import write_toml
from markovspec.support.limits import require

from .binding import BoundModel, balls_of, bind_exactly
from .bounds import Checker, Ends
from .generator import Generator, Reward
from .questions import SUBJECT_KEYS, Subject, answer
from .rules import Rules, State, Stop
from .states import Cut, StateSpace
from .values import NotProved

KIND = "markovspec certificate"
FORMAT = 1
KEYS = {"kind", "format", "model", "subject", "claims", "proofs", "digest"}
# A fraction, or a decimal whose exponent is too short to exhaust the memory.
_NUMBER = re.compile(r"-?[0-9]+(/[0-9]+|(\.[0-9]+)?([eE][-+]?[0-9]{1,5})?)")
# A proof of d digits takes about 3.3 d bits, and more in a stiff chain. This many count as a digit.
_BITS_A_DIGIT = 30
_DAMAGED = "the file is no certificate, or is damaged"
_STATE_MISSING = "the rules lead to a state that the certificate lacks"


@dataclass(eq=False)
class Proposal:
    """V and each h in the listed states of a checker, and the formula of V beyond them."""

    checker: Checker
    v: np.ndarray
    ratio: fmpq
    weights: Mapping[State, fmpq]
    h: dict[Reward, np.ndarray] = field(default_factory=dict)


class Proved(NamedTuple):
    """What a valid certificate says. `subject` holds the expressions of a maximum or a passage."""

    model: Model
    subject: dict[str, str]
    claims: dict[str, Ends]


# The spelling of states, rewards and numbers. It is part of the format, and cannot change.


def _state_name(state: State) -> str:
    """The values of the variables; then the clocks, the turn, the busy period and the batch."""

    def text(part: Any) -> str:
        return f"({' '.join(map(text, part))})" if isinstance(part, tuple) else str(part)

    words = list(map(str, state[:-1]))
    clocks, turn, busy, batch = state[-1]
    if clocks or turn or busy or batch:
        words.append(text((clocks, turn, int(busy), batch or ())))
    return " ".join(words)


def _reward_name(stop: Stop | None, f: Reward) -> str:
    return "; ".join(str(part) for part in (*(stop or ()), *f))


def _digest(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _packed(values: np.ndarray) -> str:
    return " ".join(f"{int(value):x}" for value in values.tolist())


def _unpacked(text: str) -> np.ndarray:
    return np.array([int(word, 16) for word in text.split()], dtype=object)


def _fraction(text: str) -> Fraction:
    """Read by GMP, since Python refuses integers of more than 4300 digits."""
    if not _NUMBER.fullmatch(text):
        raise NotProved(_DAMAGED)
    return Fraction(*map(int, mpq(text).as_integer_ratio()))


def _rational(text: str) -> fmpq:
    return fmpq(*_fraction(text).as_integer_ratio())


# Writing


def write(
    model: BoundModel, subject: Subject, claims: Mapping[str, Ends], proposals: list[Proposal]
) -> str:
    """The text of a certificate."""
    content = {
        "kind": KIND,
        "format": FORMAT,
        "model": write_toml(model.declared),
        "subject": dict(subject),
        "claims": {question: [str(mpq(end)) for end in ends] for question, ends in claims.items()},
        "proofs": list(map(_proof_as_data, proposals)),
    }
    return json.dumps(content | {"digest": _digest(content)}, indent=0) + "\n"


def _proof_as_data(proposal: Proposal) -> dict[str, Any]:
    space = proposal.checker.space
    return {
        "level": space.rules.level,
        "cut": None if space.rules.level is None else list(space.cut),
        "bits": proposal.checker.generator.bits,
        "size": len(space.states) + len(space.classes),
        "states": [_state_name(space.states[row]) for row in np.flatnonzero(space.near)],
        "ratio": str(proposal.ratio),
        "weights": {_state_name(state): str(weight) for state, weight in proposal.weights.items()},
        "v": _packed(proposal.v),
        "h": {_reward_name(space.rules.stop, f): _packed(h) for f, h in proposal.h.items()},
    }


# Checking


def check(data: bytes) -> Proved:
    """The model, the subject and the claims of a certificate, once each claim is proved."""
    try:
        return _checked(_content(data))
    except MarkovSpecError:
        raise
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError):
        raise NotProved(_DAMAGED) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object. Of a key that stands twice, a reader might see the one that is not checked."""
    entries = dict(pairs)
    if len(entries) < len(pairs):
        raise NotProved("the certificate has the same key twice")
    return entries


def _content(data: bytes) -> dict[str, Any]:
    """The JSON of a certificate, if it has the keys of this format and fits its digest."""
    content = json.loads(data, object_pairs_hook=_without_repeats)
    if content["kind"] != KIND or content["format"] != FORMAT or content.keys() != KEYS:
        raise NotProved(f"the file is no certificate of format {FORMAT}")
    if content.pop("digest") != _digest(content):
        raise NotProved("the certificate has been changed or damaged")
    return content


def _checked(content: dict[str, Any]) -> Proved:
    user_model = loads(content["model"])
    model = bind_exactly(declaration_of(user_model))
    subject = _subject(model, content["subject"])
    if not content["claims"]:
        raise NotProved("the certificate claims nothing")
    proofs = _Proofs(model, content["proofs"])
    claims = {}
    for question, (low, high) in content["claims"].items():
        claim = Ends(_fraction(low), _fraction(high))
        proved = answer(model, subject, question, proofs.bound)
        if not claim.low <= proved.low <= proved.high <= claim.high:
            raise NotProved(f"the certificate does not prove its claim about {_quoted(question)}")
        claims[question] = claim
    return Proved(user_model, subject, claims)


def _quoted(text: str) -> str:
    """Text from the file, on one line and without control characters."""
    return json.dumps(shorten(text), ensure_ascii=not text.isprintable())


def _subject(model: BoundModel, written: dict[str, str]) -> dict[str, str]:
    """The subject, with each expression spelled anew from the tree that is checked."""
    if set(written.keys()) not in SUBJECT_KEYS:
        raise NotProved("the subject of the certificate is neither a maximum nor a passage")
    if not all(isinstance(text, str) for text in written.values()):
        raise NotProved(_DAMAGED)
    return {key: str(model.declared.question(text)) for key, text in written.items()}


class _Proofs:
    """The proofs of a certificate. Each is checked when a claim first needs it."""

    def __init__(self, model: BoundModel, proofs: list[dict[str, Any]]) -> None:
        self._model = model
        self._proofs = proofs
        self._checkers: dict[tuple[int, Stop | None], tuple[Checker, list[int]]] = {}

    def bound(self, stop: Stop | None, f: Reward) -> Ends:
        """The intersection of the intervals from all proofs that have an h for this reward."""
        name = _reward_name(stop, f)
        intervals = []
        for number, proof in enumerate(self._proofs):
            if name not in proof["h"]:
                continue
            bits = int(proof["bits"])
            require("digits", bits / _BITS_A_DIGIT, "The certificate")
            with balls_of(2 * max(bits, _BITS_A_DIGIT)):
                if (number, stop) not in self._checkers:
                    self._checkers[number, stop] = self._checker(proof, stop)
                checker, rows = self._checkers[number, stop]
                intervals.append(checker.bounds(f, _unpacked(proof["h"][name])[rows])[0])
        if not intervals:
            raise NotProved(_DAMAGED)
        return Ends(max(ends.low for ends in intervals), min(ends.high for ends in intervals))

    def _checker(self, proof: dict[str, Any], stop: Stop | None) -> tuple[Checker, list[int]]:
        """The checker with the V of a proof; and for each of its states, the row in the proof."""

        def admit(_: State, count: int) -> None:
            if count >= proof["size"]:
                raise NotProved(_STATE_MISSING)

        require("states", int(proof["size"]), "The certificate")
        level = None
        cut = Cut()
        if stop is None and proof["level"] is not None:
            level = range(len(self._model.names))[proof["level"]]
            cut = Cut(*map(int, proof["cut"]))
        space = StateSpace(Rules(self._model, level, stop), cut, admit)
        row_of = {name: row for row, name in enumerate(proof["states"])}
        names = [_state_name(space.states[number]) for number in np.flatnonzero(space.near)]
        if not all(name in row_of for name in names):
            raise NotProved(_STATE_MISSING)
        rows = [row_of[name] for name in names]
        weights = {
            lowest: _rational(proof["weights"][_state_name(lowest)]) for lowest in space.classes
        }
        generator = Generator(space, int(proof["bits"]))
        v = _unpacked(proof["v"])[rows]
        return Checker(generator, v, _rational(proof["ratio"]), weights), rows
