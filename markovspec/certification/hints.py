"""What the compiler and a rough solve in floats tell the prover about a model.

A proof lists the states below some level, and treats all higher levels by one formula. That level
must lie beyond the last change in the form of the rules, and so high that the stationary mass above
it is below the width of the wanted interval. Both are estimated here, and so is a likely state. All
of it is only advice: if it is wrong, the checker refuses or gives a wide interval, and the prover
tries again with more levels.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from markovspec.analyses.results.averages import weighted_states
from markovspec.analyses.results.quantities import Quantity
from markovspec.analyses.stationary import Stationary, solve_stationary
from markovspec.compiler.driver import compile_rules
from markovspec.compiler.states.chain import FLOATS
from markovspec.core.source import Source
from markovspec.language.expressions import Expr
from markovspec.proof.binding import BoundModel
from markovspec.proof.values import NotProved
from markovspec.support.limits import limits
from markovspec.support.precision import SMALLEST_FLOAT, Precision

ROUGH = 1e-4  # the relative accuracy of the solve in floats
BULK = 1 - 1e-8  # the decay of the tail is read from beyond this quantile of the level


class Hints:
    """Advice on one model. `period` is that of its rules, and of all rewards seen so far."""

    def __init__(self, model: BoundModel) -> None:
        self._variables = len(model.names)  # the compiler's own variables come after these
        self._compiled = compile_rules(Source.of_declaration(model.declared))
        self.period = 1

    @property
    def unbounded(self) -> list[int]:
        """The places of the user's variables that grow without bound."""
        return [place for place in self._compiled.open if place < self._variables]

    @property
    def level(self) -> int | None:
        """The place of the one unbounded variable; None if the chain is finite."""
        return None if self._compiled.tail is None else self._compiled.tail.position

    @functools.cached_property
    def floats(self) -> Stationary:
        """The stationary law, roughly. Raises `NotProved` if its tail is out of scope."""
        compiled = self._compiled
        if len(compiled.open) > 1:
            raise NotProved("more than one variable is unbounded")
        if compiled.open and compiled.tail is None:
            raise NotProved(compiled.reason)
        if compiled.open and not self.unbounded:
            raise NotProved("a clock keeps an unbounded count")
        return solve_stationary(compiled, Precision(tol=ROUGH))

    def likely_point(self) -> tuple[int, ...]:
        """The values of the user's variables in the most likely state."""
        states, weights = weighted_states(self.floats)
        return tuple(states[np.argmax(weights), : self._variables].tolist())

    def longest_jump(self) -> int:
        """More than the level changes in one jump far out."""
        tail = self._compiled.tail
        assert tail is not None
        with FLOATS.context():
            return (int(np.abs(tail.high_level.jump).max(initial=0)) + 1) * tail.period

    def states_per_level(self) -> float:
        tail = self._compiled.tail
        assert tail is not None
        return len(tail.phases) / tail.period

    def settled(self, place: int, expr: Expr) -> int:
        """A value of an unbounded variable from which neither the rules nor `expr` change form."""
        compiled = self._compiled
        assert compiled.window is not None
        with FLOATS.context():
            changes = Quantity(expr).breakpoints(compiled.instance, place, compiled.window.states)
        of_rules = compiled.tail.first_value(compiled.tail.horizon + 1) if compiled.tail else 0
        if of_rules > limits.levels:
            # In a batch such as "n = max(n - k, 3)" each size k has its own change, at n = k + 3.
            # The checker reads all sizes at once, and says so itself if the rules do not settle.
            of_rules = 0
        return int(max(changes.max(initial=0), compiled.caps[place], of_rules)) + 1

    def top(self, log2_width: float, expr: Expr) -> int:
        """How many levels to list for an interval of this width for the mean of `expr`, if the mass
        goes on falling as it does in floats. 0 for a finite chain. It also updates `period`."""
        floats = self.floats
        tail = self._compiled.tail
        if tail is None:
            return 0
        law = floats.distribution(tail.name)
        level = max(self.settled(tail.position, expr), int(law.quantile(BULK)))
        if level > limits.levels:
            raise NotProved(
                f"the rules or the mass are not known to settle below {tail.name} = {level}"
            )
        step = tail.period * (6 + level // 10 // tail.period)  # whole periods, over a tenth more
        log2_mass, log2_later_mass = (
            math.log2(max(law.sf(k), SMALLEST_FLOAT)) for k in (level, level + step)
        )
        is_within_floats = log2_later_mass > math.log2(SMALLEST_FLOAT) + 30
        bits_per_level = (log2_mass - log2_later_mass) / step if is_within_floats else 1
        # The width comes out at about the mass beyond the top, times the reward there, times a
        # factor that was seen to grow with the number of phases.
        degree = self._note_growth(expr)
        bits_to_go = log2_later_mass + math.log2(40 * len(tail.phases) + 200) - log2_width
        bits_to_go += max(degree, 1) * math.log2(3 * level + 10)
        return level + step + max(int(bits_to_go / max(bits_per_level, 1e-7)), 0)

    def _note_growth(self, expr: Expr) -> int:
        """The degree of `expr` as a polynomial in the level, or 0. Its period joins `period`."""
        tail = self._compiled.tail
        assert tail is not None
        instance = self._compiled.instance
        quantity = Quantity(expr)
        with FLOATS.context():
            far_states = tail.states([64 * tail.reference])
            # A stride of 60 periods is a multiple of the short periods that `expr` may have.
            degree = quantity.degree(instance, tail.position, far_states, 60 * tail.period)
            period = quantity.period(instance, tail.position, far_states)
        self.period = math.lcm(self.period, tail.period, period or 1)
        return degree or 0
