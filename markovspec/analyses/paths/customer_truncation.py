"""Which model a waiting customer is followed in, and where it is truncated.

A wait is the lifetime of a tagged customer's absorbing chain, built from a truncated model. The
first truncation level (a "top", for each unbounded variable) lies where the stationary mass beyond
it is negligible, and past any level where the drift is upward again. A second one lies a little
higher. A `Controller` compares the answers at the two, and goes on raising them until they agree.

If the customers own clocks that age, such as Erlang patience times, the model is first rewritten
with a tagged customer who keeps one of those clocks.
"""

from __future__ import annotations

import copy
import functools

from markovspec.analyses.methods.rare_tag_moments import tag_probability
from markovspec.analyses.results.equilibrium import Equilibrium
from markovspec.analyses.truncation.absorbing import PAST_THE_TURN
from markovspec.analyses.truncation.controller import Controller
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import Tops
from markovspec.compiler.reductions.for_analyses.tagged_owner import related_copies
from markovspec.compiler.waiting.own_clocks import OwnClocks, TaggedModel, find_own_clocks
from markovspec.ergodicity.drift.drift_reversal import last_drift_reversal
from markovspec.errors import ModelError
from markovspec.language.discipline import Discipline
from markovspec.support.limits import require
from markovspec.support.precision import Precision
from markovspec_backends import Backend

from .customer_paths import CustomerPaths, WaitingPlace

# The mass beyond the first truncation, as a share of the tolerance. Its waits are the longest.
NEGLIGIBLE = 1e-5
SECOND_LEVEL = 12  # the second truncation is higher than the first by one part in so many
STRIDE = 1.5  # by which later ones grow: the chain may be quadratic in the level
KEPT_CHAINS = 3  # two truncation levels, and a coarser cut of batches and clocks


class CustomerTruncations:
    """The truncated chains of one waiting place. Waits with different endings share them."""

    def __init__(
        self, equilibrium: Equilibrium, discipline: Discipline, precision: Precision
    ) -> None:
        self.equilibrium = equilibrium
        self.precision = precision
        self.own_clocks = OwnClocks()
        candidates = related_copies(equilibrium.instance.user.source, discipline.of)
        if candidates:
            tops = self._covering_tops()
            self.own_clocks = find_own_clocks(equilibrium.generator, tops, discipline, candidates)
        self.discipline = self.own_clocks.applied_to(discipline)
        self._chains: dict[tuple[object, ...], CustomerPaths] = {}

    def at(self, precision: Precision) -> CustomerTruncations:
        """The same place, to be worked out with another precision."""
        other = copy.copy(self)
        other.precision = precision
        other._chains = {}
        vars(other).pop("_place", None)  # the rarity of a tag depends on the precision
        return other

    @functools.cached_property
    def _place(self) -> WaitingPlace:
        if not self.own_clocks.ageing:
            return WaitingPlace(self.equilibrium.generator, self.discipline)
        tagged = TaggedModel.of(
            self.equilibrium.instance.user.source,
            self.discipline.of,
            self.own_clocks.ageing,
            tag_probability(self.precision),
        )
        return WaitingPlace(tagged.generator, self.discipline, tagged)

    def _covering_tops(self) -> Tops:
        """Levels of the model's own variables, beyond which hardly anyone waits."""
        generator = self.equilibrium.generator
        if not generator.open:
            return {}
        tops = self.equilibrium.covering(self.precision.tol * NEGLIGIBLE)
        tail = generator.tail
        if tail is not None and tail.first_value(tail.horizon) > tops[tail.position]:
            # Beyond a deep valley few customers wait, but they may do so for very long.
            with self.precision.backend.context():
                turn = last_drift_reversal(tail, 0)
            past_the_turn = tail.first_value(int(PAST_THE_TURN * turn))
            require("levels", PAST_THE_TURN * turn, "Reaching the last level with an upward drift")
            tops[tail.position] = max(tops[tail.position], past_the_turn)
        return tops

    def _first_tops(self) -> Tops:
        """The covering levels, for the variables of the model in which the customer is followed."""
        generator = self._place.generator
        names = self.equilibrium.instance.names
        by_name = {names[variable]: top for variable, top in self._covering_tops().items()}
        # A count of clocks that only the tagged model has is no larger than the queue.
        highest = max(by_name.values(), default=0)
        return {
            variable: max(
                by_name.get(generator.instance.names[variable], highest),
                int(generator.caps[variable]),
            )
            for variable in generator.open
        }

    def controller(self, ending: str | None) -> Controller[CustomerPaths]:
        """Answers questions about the waits that the rule `ending` ends, or about all."""

        def solve(tops: Tops, cut: TruncationSettings, backend: Backend) -> CustomerPaths:
            return self._chain(tops, cut, backend).ended_by(ending)

        verdict = self.equilibrium.verdict
        controller = Controller(
            self._place.generator, self.precision, solve, lambda: verdict, stride=STRIDE
        )
        controller.smaller = self._first_tops()
        controller.tops = {
            variable: top + (top - controller.low[variable]) // SECOND_LEVEL + 2
            for variable, top in controller.smaller.items()
        }
        return controller

    def _chain(self, tops: Tops, cut: TruncationSettings, backend: Backend) -> CustomerPaths:
        key = (*tops.values(), cut, backend)
        if key not in self._chains:
            self._chains = dict(list(self._chains.items())[1 - KEPT_CHAINS :])
            chain = self._place.generator.reflecting(tops, cut, backend)[0]
            self._chains[key] = CustomerPaths(self._place, chain, tops, cut, backend)
        paths = self._chains[key]
        if paths.always_waiting and "lifo" in self.discipline.orders.values():
            raise ModelError(
                f'of: "{self.discipline.of}" never falls to 0, so some customers wait for ever.'
            )
        return paths
