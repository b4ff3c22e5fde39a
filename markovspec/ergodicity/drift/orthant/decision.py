"""The verdict on the stability of a model with several unbounded variables, at given values.

`criterion` gives the region of stability as conditions on the drifts of weighted sums of the
variables, such as the work that is bound for one station of a network. Here those drifts are
numbers, and their signs are read off and put into words. Where no sum gives the drift along an
axis, it is computed from a truncated chain, and the verdict is then not called proved.
"""

from __future__ import annotations

import contextlib
import functools

from markovspec.compiler.driver import compile_rules
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.reductions.phase_type import expand_phases
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.errors import MarkovSpecError
from markovspec.language.expressions import show

from .axis import drift_along_axis
from .cells import Cells, NotCovered
from .criterion import Criterion, Sign, criterion
from .sums import CONSTANT, Sums, WeightedSum

_ROUNDED_ZERO = 1e-15  # with irrational rates, a drift below this share of them may be zero


def orthant_verdict(space: StateSpace) -> Verdict:
    """Clocks count by their means if that decides, and otherwise by their phases."""
    try:
        sums = Sums(Cells(space))
        verdict = _Judge(sums, criterion(sums)).verdict()
    except NotCovered as error:
        verdict = Verdict(None, f"several variables are unbounded, and {error}")
    if verdict.stable is None and space.instance.clocks:
        with contextlib.suppress(MarkovSpecError):
            return orthant_verdict(compile_rules(expand_phases(space)))
    return verdict


class _Judge:
    """Tests the signs of a criterion, and collects what it finds as the reason of the verdict."""

    def __init__(self, sums: Sums, criterion: Criterion) -> None:
        self.sums = sums
        self.cells = sums.cells
        self.criterion = criterion
        self.findings: list[str] = []
        self.proved = self.cells.is_exact
        self._turns = self.cells.instance.time.turns  # steps of the chain in one slot, or 1
        self._drift_along_axis = functools.cache(functools.partial(drift_along_axis, self.cells))

    @property
    def reason(self) -> str:
        return "; ".join(dict.fromkeys(self.findings))

    def verdict(self) -> Verdict:
        answers = []
        for region in self.criterion.regions:
            answers.append(self._lies_in(region))
            if answers[-1]:
                return Verdict(True, self.reason, self.proved)
        if self._has_no_drift_inside():
            return Verdict(None, "neither variable has a drift where both are large")
        if None in answers:
            return Verdict(None, self.reason)
        if not self.criterion.necessary:
            return Verdict(None, f"{self.reason}, but it is not known that the chain gets there")
        return Verdict(False, self.reason, self.proved)

    def _has_no_drift_inside(self) -> bool:
        """Does the criterion rest on the drifts inside a quadrant, and are both of them zero?"""
        if not any(sign.of and len(sign.of.large) > 1 for sign in self.criterion.regions[0]):
            return False
        return not any(total and total.drift for total in map(self.sums.interior, range(2)))

    def _lies_in(self, region: list[Sign]) -> bool | None:
        """Do all these signs hold? None if that is not known.

        They come in an order in which each has a meaning if those before it hold.
        """
        answer: bool | None = True
        for sign in region:
            if sign.of is None and answer is None:
                break
            is_negative = self._is_negative(sign)
            if is_negative is None:
                answer = None
            elif is_negative != sign.negative:
                if self.criterion.kind == "network":  # one overloaded station is the whole reason
                    del self.findings[:-1]
                return False
        return answer

    def _is_negative(self, sign: Sign) -> bool | None:
        """Is the drift that this sign is about negative? Adds one finding."""
        total = sign.of
        if total is None:
            return self._falls_along_axis(sign.variable)
        self.findings.append(self._describe(total, sign.variable))
        if total.drift is None:
            return True
        if not self.cells.is_exact and abs(total.drift) < _ROUNDED_ZERO * self._fastest_rate():
            return None
        if not total.drift and len(total.large) < 2 and not self._never_falls(total):
            return None
        return bool(total.drift < 0)

    def _falls_along_axis(self, variable: int) -> bool | None:
        where = f"where {self.cells.names[variable]} is large"
        drift = self._drift_along_axis(variable)
        if drift is None:
            self.findings.append(f"{where}, its drift was not found")
            return None
        self.findings.append(f"{where}, it has the drift {drift * self._turns:.4g}")
        self.proved = False
        return bool(drift < 0)

    def _describe(self, total: WeightedSum, variable: int) -> str:
        """As in "where a is large, a + 0.25*b has the drift 0.05"."""
        names = self.cells.names
        regions = {0: "in all far states", 1: f"where {names[variable]} is large"}
        where = regions.get(len(total.large), "where both are large")
        terms = [
            name if weight == 1 else f"{show(weight)}*{name}"
            for weight, name in zip(total.weights, names, strict=True)
            if weight
        ]
        text = " + ".join(terms).replace("+ -", "- ")
        if total.drift is None:
            return f"{where}, {text} falls ever faster"
        return f"{where}, {text} has the drift {show(total.drift * self._turns)}"

    def _fastest_rate(self) -> float:
        all_moves = (move for moves in self.cells.moves.values() for move in moves)
        return float(max(move.rate[CONSTANT] for move in all_moves))

    def _never_falls(self, total: WeightedSum) -> bool:
        """Is a drift of zero the whole truth? Cells that take almost no time could tip it."""
        if self.criterion.kind != "common" or self.cells.instance.model.instant is not None:
            return self.cells.is_constant
        return all(self.sums.drift_in(total, cell) >= 0 for cell in total.fleeting)
