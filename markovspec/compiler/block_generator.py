"""The compiler's product: the generator of a Markov chain, in blocks between levels.

An infinite generator cannot be stored. So this object holds what the compiler has found out about
it (the unbounded variables, and the pattern of the repeating levels), and writes out a finite part
in whichever form a solver takes. A truncation is given by its *tops*: the last value that is kept
of each unbounded variable.
"""

from dataclasses import dataclass, replace

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.levels.boundary import Boundary
from markovspec.compiler.levels.initial import Initial
from markovspec.compiler.levels.matrix import LevelMatrix, level_matrix
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.levels.structure import (
    choose_level,
    kind_of_chain,
    kind_of_tail,
    whole_values,
)
from markovspec.compiler.levels.tail import RepeatingBlocks
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.reductions.core import with_true_laws
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.search import explore
from markovspec.errors import AccuracyError
from markovspec.language.expressions import Expr
from markovspec_backends import Array, Backend

Tops = dict[int, int]  # for each unbounded variable by its position, the last value that is kept


@dataclass(frozen=True)
class BlockGenerator(StateSpace):
    """A surveyed model. `cut` always says where batch laws and the stages of clocks end."""

    initial: Initial | None = None  # the law of the start, if that is random

    def level(self, chain: Chain) -> Expr:
        """The expression that numbers the levels. A finite model's is chosen from `chain`."""
        return choose_level(self, chain)

    def levels(self, chain: Chain) -> Array:
        """The level of each state of a part of the chain."""
        return whole_values(self.instance, self.level(chain), chain.states, "level")

    def structure(self, chain: Chain | None) -> str:
        """The name of the block structure, such as "LDQBD", from the tail or else from `chain`."""
        if self.tail is not None and (self.instance.model.level is None or chain is None):
            return kind_of_tail(self.tail.high_level)
        assert chain is not None
        return kind_of_chain(chain, self.levels(chain), infinite=bool(self.open))

    def blocks(self, pattern: RepeatingBlocks, edges: Chain, irregular: int, top: int) -> Boundary:
        """For matrix-analytic methods: the levels up to `top`, joined to the repeating ones above.

        `edges` is one repeating level. No jump from a level up to `irregular` leaves the boundary.
        """
        return Boundary(self, pattern, edges, irregular, top)

    def reflecting(
        self, tops: Tops, cut: TruncationSettings, backend: Backend
    ) -> tuple[Chain, Array]:
        """For a stationary law: the recurrent states up to `tops`, where a jump beyond them stops.

        The second result masks the edges that could not stop there, and were made loops.
        """
        chain = explore(self._within(tops).instance, replace(cut, caps=self.capped(tops)), backend)
        if not self.open:
            return chain, np.zeros(len(chain.rule), dtype=bool)
        self._require_bounded(chain)
        return chain.truncated(self.recurrent_state())

    def _require_bounded(self, chain: Chain) -> None:
        """Raise if a variable passes its cap that the survey took for bounded.

        No error estimate would cover a cut in that variable.
        """
        outside = chain.states[chain.inside :]
        for place in self.instance.unbounded:
            if place not in self.open and (outside[:, place] > self.caps[place]).any():
                raise AccuracyError(
                    f'The variable "{self.instance.names[place]}" grows only where others are '
                    "large, so its truncation cannot be controlled.\nGive it an upper end."
                )

    def absorbing(
        self,
        tops: Tops,
        cut: TruncationSettings,
        backend: Backend,
        true_law: bool,
        rings: bool = False,
    ) -> TruncatedChain:
        """For passages and transients: the states up to `tops`, beyond which a path is lost.

        With `true_law`, the stages of the clocks give all moments of a time, not only its mean.
        With `rings`, general clocks have no ages, but only a tick for the end of their time.
        """
        return TruncatedChain(
            self._within(tops), tops, cut, backend, true_law, self.initial, rings=rings
        )

    def matrix(self, top: int | None) -> LevelMatrix:
        """The levels up to `top`, as one sparse matrix of floats."""
        return level_matrix(self._within(dict.fromkeys(self.open, top or 0)), top)

    def _within(self, tops: Tops) -> StateSpace:
        """The same space, with core rules that are exact for all states up to `tops`."""
        reach = {place: max(cap, tops.get(place, 0)) for place, cap in enumerate(self.caps)}
        instance = with_true_laws(self.instance, reach)
        return self if instance is self.instance else replace(self, instance=instance)
