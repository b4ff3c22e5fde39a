"""The phases that a drift argument must cover: those that can occur at arbitrarily high levels.

If no symbol shapes the transition graph, they are the phases that the compiler has found at the
numeric point. If one does, as the number c of servers or a batch size may, other values can reach
other phases. Then all are taken that the invariants of the rules do not exclude.

Some variables of the phase are *counted*: a proof keeps them as symbols, confined by linear bounds.
The others are listed value by value. A *mode* is a phase with a symbol for each counted variable.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import sympy

from markovspec.ergodicity.reachability.invariants import Invariants
from markovspec.symbolic.algebra.signs import as_linear

from .high_level import HighLevel, Phase
from .regions import Region


class PhaseSet(ABC):
    """The phases of high levels. `counted` has the places of the counted variables."""

    def __init__(self, high: HighLevel, counted: Sequence[int]) -> None:
        self.high = high
        self.counted = {place: sympy.Symbol(high.names[place]) for place in counted}

    @abstractmethod
    def modes(self) -> list[Phase]:
        """The modes that can occur, in increasing order."""

    @abstractmethod
    def meets(self, mode: Phase, region: Region) -> bool:
        """Can a phase of this mode occur with its counted variables in the region?"""

    def _as_modes(self, rows: Sequence[Sequence[int]]) -> list[Phase]:
        """The distinct modes of some phases, which are given as numbers."""
        listed = {tuple(0 if p in self.counted else x for p, x in enumerate(row)) for row in rows}
        return [
            tuple(self.counted.get(place, sympy.Integer(x)) for place, x in enumerate(row))
            for row in sorted(listed)
        ]


class ExploredPhases(PhaseSet):
    """The phases at the numeric point."""

    def __init__(self, high: HighLevel, counted: Sequence[int]) -> None:
        super().__init__(high, counted)
        tail = high.setting.space.tail
        assert tail is not None
        self._rows = tail.phases.copy()
        self._rows[:, high.place] %= high.period

    def modes(self) -> list[Phase]:
        return self._as_modes(self._rows.tolist())

    def meets(self, mode: Phase, region: Region) -> bool:
        inside = np.ones(len(self._rows), dtype=bool)
        for place, value in enumerate(mode):
            if place not in self.counted:
                inside &= self._rows[:, place] == int(value)
        for bound in region:
            values = np.full(len(self._rows), float(bound.as_coeff_Add()[0]))
            for place, symbol in self.counted.items():
                values += float(bound.coeff(symbol)) * self._rows[:, place]
            inside &= values >= 0
        return bool(inside.any())


class PossiblePhases(PhaseSet):
    """A set that holds the phases for all values of the symbols. The `invariants` must count the
    same variables, and the level."""

    def __init__(self, high: HighLevel, counted: Sequence[int], invariants: Invariants) -> None:
        super().__init__(high, counted)
        self._invariants = invariants
        self._level = high.names[high.place]
        self._listed = [high.names.index(name) for name in invariants.reader.listed]

    def modes(self) -> list[Phase]:
        rows = []
        for values in self._invariants.by_mode:
            if self._invariants.can_be_large(self._level, values):
                known = dict(zip(self._listed, values, strict=True))
                for remainder in range(self.high.period):
                    known[self.high.place] = remainder
                    rows.append([known.get(place, 0) for place in range(len(self.high.names))])
        return self._as_modes(rows)

    def meets(self, mode: Phase, region: Region) -> bool:
        values = tuple(int(mode[place]) for place in self._listed)
        bounds = filter(None, map(as_linear, region))
        return self._invariants.can_be_large(self._level, values, bounds)
