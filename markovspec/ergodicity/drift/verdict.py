"""The answer to the question whether a model with given values is stable."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Verdict:
    stable: bool | None  # None: undecided
    reason: str
    proved: bool = False  # by exact arithmetic; otherwise it rests on rounded numbers
    critical: bool = False  # the level rises and falls at the same rate, so it does return
    stalls: bool = False  # a clock leaves no stationary distribution, whatever the drift
    rates: tuple[float, float] | None = None  # up and down, if they have limits in one class

    @property
    def word(self) -> str:
        return {True: "stable", False: "not stable", None: "undecided"}[self.stable]

    @property
    def label(self) -> str:
        """How far to trust it, as an addition to a sentence."""
        return "" if self.stable is None else " (proved)" if self.proved else " (estimated)"

    def __str__(self) -> str:
        return f"{self.word}: {self.reason}{self.label}"
