"""The answer to the question whether a model with given parameter values is stable.

Stable means positive recurrent: the process has a stationary distribution. A model that is not
stable is transient, so that its queues grow for ever, or null recurrent, so that it keeps coming
back but after an infinite mean time.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Verdict:
    stable: bool | None  # None: undecided
    reason: str
    proved: bool = False  # by exact arithmetic; otherwise it rests on rounded numbers
    critical: bool = False  # null recurrent: not stable, but the level does return
    stalls: bool = False  # a clock leaves no stationary distribution, whatever the drift
    # The mean rates at which the level rises and falls, if they have finite limits at high levels
    # and the phases have one closed class there.
    rates: tuple[float, float] | None = None
    # If it is stable, the way back from the height k takes a mean time of at most about k to this
    # power, times log(k) for the power 0. None if that time is bounded.
    descent_power: float | None = 1.0

    @property
    def word(self) -> str:
        return {True: "stable", False: "not stable", None: "undecided"}[self.stable]

    @property
    def label(self) -> str:
        """How far to trust it, as an addition to a sentence."""
        if self.stable is None:
            return ""
        return " (proved)" if self.proved else " (estimated)"

    def __str__(self) -> str:
        return f"{self.word}: {self.reason}{self.label}"
