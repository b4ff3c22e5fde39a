"""How much of an infinite Markov chain a truncated one holds.

A model can be infinite in three ways: a variable has no upper end, a batch has no largest size, or
a clock that is not of phase type needs infinitely many stages. The error control solves ever larger
truncations, and reads from this record which of the three were cut, and whether two truncations
differ at all.
"""

from dataclasses import dataclass

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec_backends import Number


@dataclass(frozen=True)
class Extent:
    """The size of one truncated chain, and what was left out of it."""

    tops: dict[int, int]  # the last value of each variable that is truncated, by its position
    states: int
    edges: int  # with the same tops, two chains with as many edges were truncated alike
    approximate: bool = False  # were a batch law or the stages of a clock cut?
    long_clock: bool = False  # did a clock's stages end before its tail was negligible?
    lumped: Number = 0  # the largest share of a batch law whose jumps were shortened
    reached: int = 0  # two chains with the same number reach the same low states
    leaving: tuple[int, ...] = ()  # the variables along which paths are lost, if not all

    def has_long_tail(self, cut: TruncationSettings) -> bool:
        """Was more than a negligible tail of a batch law or of a clock dropped?

        If not, finer settings converge very quickly.
        """
        return self.long_clock or self.lumped > cut.negligible
