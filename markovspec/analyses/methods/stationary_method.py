"""The interface of an algorithm for the stationary distribution of a Markov chain in levels.

Examples are matrix-analytic methods, generalized and plain truncation. Each is constructed
for one compiled model, says what solving would cost or why it does not fit (`Method.cost`), and
solves the model at given truncation levels. The caller tries the cheapest first, and calls `solve`
again with higher levels until its answer is accurate.
"""

from abc import abstractmethod
from typing import ClassVar

from markovspec.analyses.results.solution import Solution
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.solvers.method import Method
from markovspec_backends import Array, Backend, Number

# The truncation level is not known when a method is chosen. Heavy traffic needs about this many
# levels, and with fewer the choice matters less.
LIKELY_LEVELS = 30_000


class StationaryMethod(Method):
    """An algorithm, applied to the chain of `generator` in the number system `backend`.

    `cut` says where unbounded batches and the stages of clocks end. With `fixed`, the user has set
    the truncation level. `Tops` are the last values kept of the unbounded variables.
    """

    name: ClassVar[str]  # as in `stationary(method=...)`
    widens = True  # if floats run out of range, are wider numbers better than the next method?

    def __init__(
        self, generator: BlockGenerator, cut: TruncationSettings, backend: Backend, fixed: bool
    ) -> None:
        self.generator = generator
        self.cut = cut
        self.backend = backend
        self.fixed = fixed
        # What a solve has shown of the model. The caller may share it among settings of `cut`.
        self.findings: dict[str, Array] = {}

    @abstractmethod
    def solve(self, tops: Tops) -> Solution:
        """The distribution, truncated at `tops` if need be.

        Raises `Unsuitable` to hand the model over to the next method.
        """

    def forecast(self, tops: Tops, tol: Number) -> Tops:
        """Higher tops, if it is cheap to see that the mass beyond these is above `tol`."""
        return tops
