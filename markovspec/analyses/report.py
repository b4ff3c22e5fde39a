"""What an analysis did, and how far to trust it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from markovspec.support.display import Rows, Tabular, spell


@dataclass(frozen=True, repr=False)
class Report(Tabular):
    """`error` estimates the largest relative error, by truncation and rounding, of the answers
    given so far. `residual` is the share of the probability flow that does not balance."""

    method: str
    structure: str
    levels: int
    states: int
    residual: Any
    error: Any
    numbers: str
    stability: str

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        return (), [(name, spell(value, 2)) for name, value in vars(self).items()], ""

    def summary(self) -> str:
        return f"{self.structure}; {self.method}; estimated relative error {spell(self.error, 1)}"
