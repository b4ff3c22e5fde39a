"""The compiler's product: a generator in levels, in each form that a solver takes."""

from dataclasses import dataclass, replace

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings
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
from markovspec.language.expressions import Expr
from markovspec_backends import Array, Backend

Tops = dict[int, int]  # for each unbounded variable by its position, the last value that is kept


@dataclass(frozen=True)
class BlockGenerator(StateSpace):
    """An infinite generator cannot be stored, so each method here writes out a finite part."""

    initial: Initial | None = None  # if the start is random

    def level(self, chain: Chain) -> Expr:
        """The expression that numbers the levels."""
        return choose_level(self, chain)

    def levels(self, chain: Chain) -> Array:
        """The level of each state of a part of the chain."""
        return whole_values(self.instance, self.level(chain), chain.states, "level")

    def structure(self, chain: Chain | None) -> str:
        """The name of the block structure, such as "LDQBD", from the tail or else from `chain`."""
        if self.tail is not None and (self.instance.model.level is None or chain is None):
            return kind_of_tail(self.tail.sketch)
        assert chain is not None
        return kind_of_chain(chain, self.levels(chain), bool(self.open))

    def blocks(self, pattern: RepeatingBlocks, edges: Chain, irregular: int, top: int) -> Boundary:
        """The boundary blocks up to level `top`, joined to the repeating blocks above."""
        return Boundary(self, pattern, edges, irregular, top)

    def reflecting(
        self, tops: Tops, cut: TruncationSettings, backend: Backend
    ) -> tuple[Chain, Array]:
        """The recurrent states up to `tops`, where jumps beyond stop; and the edges undone."""
        chain = explore(self._within(tops).instance, replace(cut, caps=self.capped(tops)), backend)
        if not self.open:
            return chain, np.zeros(len(chain.rule), dtype=bool)
        return chain.truncated(self.recurrent_state())

    def absorbing(
        self, tops: Tops, cut: TruncationSettings, backend: Backend, true_law: bool
    ) -> TruncatedChain:
        """The states up to `tops`, where a path that jumps beyond is lost."""
        return TruncatedChain(self._within(tops), tops, cut, backend, true_law, self.initial)

    def matrix(self, top: int | None) -> LevelMatrix:
        """The levels up to `top`, as one sparse matrix of floats."""
        return level_matrix(self._within(dict.fromkeys(self.open, top or 0)), top)

    def _within(self, tops: Tops) -> StateSpace:
        """The space, with the true law of any clock that starts within `tops`."""
        reach = {place: max(cap, tops.get(place, 0)) for place, cap in enumerate(self.caps)}
        instance = with_true_laws(self.instance, reach)
        return self if instance is self.instance else replace(self, instance=instance)
