"""How much of an infinite chain a finite one holds."""

from dataclasses import dataclass

from markovspec.compiler.batches.families import TruncationSettings
from markovspec_backends import Number


@dataclass(frozen=True)
class Extent:
    """A truncated chain ends at `tops`. Its batches, and the stages of its clocks, end too."""

    tops: dict[int, int]  # the last value of each variable that is truncated, by its position
    states: int
    edges: int  # with the same tops, two chains with as many edges were truncated alike
    approximate: bool = False  # does the chain depend on the truncation settings?
    long_clock: bool = False  # did a clock's stages end before its tail was negligible?
    lumped: Number = 0  # the largest share of a batch law whose jumps were shortened
    reached: int = 0  # two chains with the same number reach the same low states
    leaving: tuple[int, ...] = ()  # the variables along which paths are lost, if not all

    def has_long_tail(self, cut: TruncationSettings) -> bool:
        """Was more than a negligible tail dropped? If not, finer settings converge very quickly."""
        return self.long_clock or self.lumped > cut.negligible
