"""The verdict on a model with several unbounded variables, at given values."""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.driver import compile_declared
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.reductions.phase_type import expand_phases
from markovspec.compiler.reductions.slots import turns
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.search import connect
from markovspec.ergodicity.drift.faces import frozen_drifts
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.errors import MarkovSpecError
from markovspec.language.expressions import show

from .cells import Cells, NotCovered
from .criterion import Criterion, Sign, criterion
from .sums import Sums, WeightedSum

MOST_STATES = 400_000  # in the chain along an axis


def orthant_verdict(space: StateSpace) -> Verdict:
    """Clocks count by their means if that decides, and otherwise by their phases."""
    try:
        sums = Sums(Cells(space))
        verdict = _Judge(sums, criterion(sums)).verdict()
    except NotCovered as error:
        verdict = Verdict(None, f"several variables are unbounded, and {error}")
    if verdict.stable is None and space.instance.clocks:
        with contextlib.suppress(MarkovSpecError):
            return orthant_verdict(compile_declared(expand_phases(space)))
    return verdict


class _Judge:
    def __init__(self, sums: Sums, found: Criterion) -> None:
        self.sums, self.cells, self.found = sums, sums.cells, found
        self.said: dict[str, None] = {}
        self.proved = self.cells.is_exact
        self._turns = turns(self.cells.instance.declared)  # of the rules, in a slot
        self._along = functools.cache(self._estimate)

    def verdict(self) -> Verdict:
        answers = []
        for region in self.found.regions:
            answers.append(self._all(region))
            if answers[-1]:
                return Verdict(True, "; ".join(self.said), self.proved)
        reason = "; ".join(self.said)
        inside = [sign.of for sign in self.found.regions[0] if sign.of and len(sign.of.large) > 1]
        if inside and not any(own and own.drift for own in map(self.sums.interior, range(2))):
            return Verdict(None, "neither variable has a drift where both are large")
        if None in answers:
            return Verdict(None, reason)
        if not self.found.necessary:
            return Verdict(None, f"{reason}, but it is not known that the chain gets there")
        return Verdict(False, reason, self.proved)

    def _all(self, region: list[Sign]) -> bool | None:
        """The signs come in an order in which each has a meaning if those before it hold."""
        answer: bool | None = True
        for sign in region:
            if sign.of is None and answer is None:
                break
            if self.found.kind == "network":
                before, self.said = self.said, {}
            holds = self._is_negative(sign)
            if holds is not None and holds != sign.negative:
                return False
            if self.found.kind == "network":
                self.said = before | self.said
            answer = None if holds is None else answer
        return answer

    def _is_negative(self, sign: Sign) -> bool | None:
        names, own = self.cells.names, sign.of
        where = f"where {names[sign.variable]} is large"
        if own is None:
            drift = self._along(sign.variable)
            if drift is None:
                self.said[f"{where}, its drift was not found"] = None
                return None
            self.said[f"{where}, it has the drift {drift:.4g}"], self.proved = None, False
            return drift < 0
        where = {0: "in all far states", 1: where}.get(len(own.large), "where both are large")
        terms = [(weight, name) for weight, name in zip(own.weights, names, strict=True) if weight]
        total = " + ".join(name if w == 1 else f"{show(w)}*{name}" for w, name in terms)
        how = (
            "falls ever faster"
            if own.drift is None
            else f"has the drift {show(own.drift * self._turns)}"
        )
        self.said[f"{where}, {total.replace('+ -', '- ')} {how}"] = None
        if own.drift is None:
            return True
        if not self.cells.is_exact and abs(own.drift) < 1e-15 * self._fastest():
            return None
        if not own.drift and len(own.large) < 2 and not self._never_falls(own):
            return None
        return bool(own.drift < 0)

    def _fastest(self) -> float:
        return float(max(move.rate[-1] for moves in self.cells.moves.values() for move in moves))

    def _never_falls(self, own: WeightedSum) -> bool:
        """Is a drift of zero the whole truth? Cells of little weight could tip the balance."""
        if self.found.kind != "common" or self.cells.instance.declared.instant is not None:
            return self.cells.is_constant
        return all(self.sums.drift_in(own, cell) >= 0 for cell in own.fleeting)

    def _estimate(self, variable: int) -> float | None:
        """The drift of a variable that is held at a large value, while the other settles."""
        cells, face = self.cells, self.cells.face(variable)
        moves = [move for cell in face for move in cells.moves[cell]]
        if self.sums.count > 2 or cells.general:
            return None
        if any(move.rate[variable] and move.jump[variable] > 0 for move in moves):
            return None
        place, other, height = cells.places[variable], cells.places[1 - variable], 32
        states = np.array(face)
        states[:, place] = 1 << 50
        high = states[states[:, other] == cells.top[1 - variable]]
        while len(states) + height * len(high) < MOST_STATES:
            above = np.tile(high, (height, 1))
            above[:, other] += np.repeat(np.arange(1, height + 1), len(high))
            with FLOATS.context():
                chain = connect(
                    cells.instance, np.vstack([states, above]), TruncationSettings(), FLOATS
                )
                found = list(frozen_drifts(chain, [place], [other]))
            if all(edge < 1e-15 for edge, _, _ in found):
                clear = all(abs(net[0]) > 5e-13 * gross[0] for _, net, gross in found)
                drift = max(net[0] for _, net, _ in found)
                return drift * self._turns if clear else None
            height *= 4
        return None
