"""What a way of finding the stationary distribution must provide."""

from abc import abstractmethod
from typing import ClassVar

from markovspec.analyses.results.solution import Solution
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.solvers.method import Method
from markovspec_backends import Backend, Number

# The truncation level is not known when a method is chosen. Heavy traffic needs about this many
# levels, and with fewer the choice matters less.
LIKELY_LEVELS = 30_000


class StationaryMethod(Method):
    """With `fixed`, the user has set the truncation level."""

    name: ClassVar[str]  # as in `stationary(method=...)`
    widens = True  # if floats run out of range, are wider numbers better than the next method?

    def __init__(
        self, generator: BlockGenerator, cut: TruncationSettings, backend: Backend, fixed: bool
    ) -> None:
        self.generator, self.cut, self.backend, self.fixed = generator, cut, backend, fixed

    @abstractmethod
    def solve(self, tops: Tops) -> Solution:
        """The distribution, truncated at `tops` if need be. Raises `Unsuitable` to hand over."""

    def forecast(self, tops: Tops, tol: Number) -> Tops:
        """Higher tops, if it is cheap to see that the mass beyond these is above `tol`."""
        return tops
