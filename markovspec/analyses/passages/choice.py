"""Whether the moments of a passage are taken from the matrix G, or from a truncated chain.

The first *window* of a passage is the model truncated at a few dozen levels. If hardly any path
leaves it, a slightly larger one will do, and is the cheapest way. If many do, as in heavy traffic,
and all high levels are alike, `by_g_matrix.py` needs no window. It is only imported then.
"""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, NamedTuple

from markovspec.analyses.paths.paths import OUTSIDE
from markovspec.analyses.paths.stopped_chain import StoppedChain
from markovspec.analyses.results.quantities import Quantity
from markovspec.analyses.truncation.absorbing import AbsorbingTruncation
from markovspec.language.expressions import Expr
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Number, lazy_import

if TYPE_CHECKING:
    from .by_g_matrix import PassageByG

MUCH_LOST = 1e-3  # by the first window: one that is large enough then costs more than G
BY_G = "moments of the G matrix"  # in reports


class Moment(NamedTuple):
    value: Number  # the mean of a power of the time, over the paths that succeed
    fails: bool  # can a path miss the target?


class WithoutWindow:
    """The passage to `to` before `avoid`, whose windows are those of `truncation`."""

    def __init__(
        self, truncation: AbsorbingTruncation[StoppedChain], to: Expr, avoid: Expr
    ) -> None:
        self._truncation = truncation
        self._to = to
        self._avoid = avoid
        self._by_g: dict[bool, PassageByG | None] = {}  # by whether clocks have their whole laws
        self.errors: list[Number] = []  # of the answers that it has given

    def _if_promising(self, true_law: bool) -> PassageByG | None:
        truncation = self._truncation
        generator = truncation.generator
        tail = generator.tail
        if tail is None or not truncation.current().escapes or not tail.high_level.is_homogeneous:
            return None
        if truncation.precision.run(lambda: truncation.current().ends[OUTSIDE]) <= MUCH_LOST:
            return None
        verdict = truncation.ergodicity
        if verdict.stable is None or verdict.critical:
            return None
        with lazy_import:
            from .by_g_matrix import PassageByG

        return PassageByG(generator, truncation.precision, self._to, self._avoid, verdict, true_law)

    def _way(self, true_law: bool) -> PassageByG | None:
        if true_law not in self._by_g:
            self._by_g[true_law] = self._if_promising(true_law)
        return self._by_g[true_law]

    def reward(self, quantity: Quantity) -> Number | None:
        """The mean reward until a passage that is sure, from G; None if it is left to windows."""
        by_g = self._way(true_law=True)  # which also keeps each batch one firing
        with contextlib.suppress(Unsuitable):
            if by_g is not None and not by_g.fails:
                value = by_g.reward(quantity)
                self.errors.append(by_g.controller.error)
                return value
        return None

    def moment(self, order: int, true_law: bool, label: str) -> Moment | None:
        """The moment from G; None if it is left to the windows. With `true_law`, the stages of the
        clocks must give all moments of their times, and not only the means."""
        by_g = self._way(true_law)
        if by_g is None:
            return None
        try:
            moment = Moment(by_g.moment(order, label), by_g.fails)
        except Unsuitable:
            self._by_g[true_law] = None
            return None
        self.errors.append(by_g.controller.error)
        return moment
