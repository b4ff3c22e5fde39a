"""The choice of truncation levels for questions about paths: transients, passages and maxima.

Such a question is solved on a *window*, the states up to a truncation level (a "top") in each
unbounded variable. A path that leaves the window is absorbed and lost. So the probability of loss
is known, and the model need not be stable. The base class `Controller` raises the levels until the
error that a question puts down to the loss is within the tolerance. This file adds what is
particular to paths:

- the window must hold all places at which a target or another expression changes its form;
- the last level at which the drift reverses, since a path may get there through a deep valley;
- giving up on a model that explodes, by passing all levels in a finite time, and on a mean whose
  terms keep growing.
"""

import functools
import itertools
from collections.abc import Callable

import gmpy2
import numpy as np

from markovspec.analyses.report import Report
from markovspec.analyses.results.quantities import Quantity
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.driver import in_single_steps
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.levels.structure import whole_values
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.index import lowered
from markovspec.compiler.states.transitions import columns_of
from markovspec.ergodicity.drift.drift_reversal import last_drift_reversal
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.errors import AccuracyError
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import spread
from markovspec.large_levels import Breakpoints, Unknown
from markovspec.support.limits import require
from markovspec.support.precision import Precision
from markovspec_backends import Array, Backend, Number

from .answer import Answer
from .controller import Controller, Result
from .far_terms import far_states
from .giving_up import Attempt

# A geometric batch whose masses fall by a smaller ratio is eliminated more quickly as a whole than
# one customer at a time, unless clocks multiply the states.
SHORT_BATCH = 0.7
FEW_LEVELS = 12  # the first window where a level is costly: with clocks, or several variables
LOW_LEVELS = 8  # every window holds these, so their drift is not looked at
NO_PERIOD = 1000  # stands for the period of an expression that has none
PAST_THE_TURN = 1.25  # a window must reach this multiple of the level at which the drift reverses
FAIR_TRIAL = 300  # levels that must have been tried before the model or the question is blamed
STEADY = (
    0.99  # a growth that keeps this share of its pace is no rising flank of a Poisson-like tail
)


class AbsorbingTruncation(Controller[Result]):
    """Applies `analyse` to ever larger windows of a model.

    With `true_law`, the stages that stand for a clock must give all moments of its time, and not
    only the mean. `in_steps` says whether the analysis can use a given generator whose geometric
    batches are taken one customer at a time. That is only tried for a stable model. With `rings`,
    general clocks have no ages, but only a tick for the end of their time.
    """

    def __init__(
        self,
        generator: BlockGenerator,
        precision: Precision,
        analyse: Callable[[TruncatedChain], Result],
        true_law: bool = False,
        in_steps: Callable[[BlockGenerator], bool] = lambda _: False,
        rings: bool = False,
    ) -> None:
        self.generator = generator
        self.true_law = true_law
        self._analyse = analyse
        has_clocks = bool(generator.instance.clocks)
        solved = generator
        if not true_law:
            stepped = in_single_steps(generator, 0 if has_clocks else SHORT_BATCH)
            if stepped is not generator and self.ergodicity.stable and in_steps(stepped):
                solved = stepped

        def solve(tops: Tops, cut: TruncationSettings, backend: Backend) -> Result:
            return analyse(solved.absorbing(tops, cut, backend, true_law, rings))

        first = FEW_LEVELS if has_clocks or len(generator.open) != 1 else None
        super().__init__(generator, precision, solve, lambda: self.ergodicity, first=first)

    def with_rings(self) -> "AbsorbingTruncation[Result]":
        """A truncation of the same model from the same levels on, with the option `rings`."""
        other = AbsorbingTruncation(self.generator, self.precision, self._analyse, True, rings=True)
        other.tops = other.smaller = self.tops
        return other

    @functools.cached_property
    def ergodicity(self) -> Verdict:
        return check_ergodicity(self.generator)

    @functools.cached_property
    def turn(self) -> int:
        """The last value of the unbounded variable at which the drift is not what it ends as:
        upward in a stable model, or downward in an unstable one. It is 0 if none is known."""
        tail = self.generator.tail
        verdict = self.ergodicity
        if tail is None or verdict.stable is None:
            return 0
        with self.precision.backend.context():
            level = last_drift_reversal(tail, LOW_LEVELS, upward=verdict.stable)
        # A drift that ends as zero is never upward, which is no reversal.
        return 0 if verdict.critical and level > 4 * tail.horizon else level * tail.period

    def is_past_the_turn(self, window: TruncatedChain, margin: int = 0) -> bool:
        return window.size >= PAST_THE_TURN * self.turn + margin

    def cover(self, *exprs: Expr) -> None:
        """Make the window reach past all places where these expressions change their form."""
        generator = self.generator
        if generator.window is None:
            return
        low_states = lowered(generator.instance, generator.window.states, generator.open)
        for expr in exprs:
            what = f'Reaching "{expr}"'
            tops = {
                variable: max(top, self._past_breakpoints(expr, variable, low_states, what))
                for variable, top in self.tops.items()
            }
            self.tops = self._with_joint_target(Quantity(expr), tops, low_states)
            require("levels", self.size, what)
        self.smaller = self.tops

    def _past_breakpoints(self, expr: Expr, variable: int, states: Array, what: str) -> int:
        """A value of one variable by which `expr` has shown its final form, over some periods."""
        instance = self.generator.instance
        shape = Breakpoints(instance.names[variable], columns_of(instance, states)).add(expr)
        require("levels", min(max(shape.far(), default=0), 10**300), what)
        last = int(shape.breakpoints().max(initial=instance.low[variable]))
        period = shape.period or NO_PERIOD
        # A condition may hold only once in its period, but a rounded value just has small steps.
        oscillates = tree.is_condition(expr) or any(part.op == "mod" for part in expr.walk())
        is_short = period <= FEW_LEVELS
        return last + (3 * period if period > 1 and (oscillates or is_short) else 2)

    def _with_joint_target(self, quantity: Quantity, tops: Tops, states: Array) -> Tops:
        """`tops`, raised to a state in which a condition on several unbounded variables holds."""
        instance = self.generator.instance
        if not quantity.is_joint(instance, tops):
            return tops
        grid = far_states(quantity, instance, tops, states)
        holding = grid[spread(quantity.expr, columns_of(instance, grid), len(grid)) > 0]
        if not len(holding):
            return tops
        nearest = holding[holding[:, list(tops)].max(axis=1).argmin()]
        return {variable: max(top, int(nearest[variable]) + 2) for variable, top in tops.items()}

    def _check_trend(
        self, label: str, attempts: list[Attempt], extent: Extent, answer: Answer
    ) -> None:
        super()._check_trend(label, attempts, extent, answer)
        if self.size <= FAIR_TRIAL:
            return
        if _grows_geometrically(attempts):
            raise AccuracyError(
                f"{label} does not converge: by level {self.size} the values still outweigh the "
                "fall of the probabilities. If they go on so, it is infinite."
            )
        if self.true_law and len(attempts) > 3 and attempts[-1].error > attempts[-3].error / 2:
            self.refuse_explosion(label)

    def refuse_explosion(self, label: str) -> None:
        """Raise `AccuracyError` if the model is transient, and the reciprocals of an upward rate
        have a finite sum."""
        tail = self.generator.tail
        if tail is None or not tail.high_level.varies.any():
            return
        with FLOATS.context():
            try:
                terms = tail.high_level.rate_terms()
            except Unknown:
                return
        jumps = tail.high_level.jump
        scales = [term.scale for term, jump in zip(terms, jumps, strict=True) if term and jump > 0]
        if not any(scale.raised(-1).is_summable() for scale in scales):
            return
        if self.ergodicity.stable is False and not self.ergodicity.critical:
            raise AccuracyError(
                f"{label} does not settle. The model may explode, which is to say that it "
                f"passes all levels in a finite time: {self.ergodicity.reason}."
            )

    def report(self, window: TruncatedChain, method: str, residual: Number) -> Report:
        """What was done, if `window` is the last one solved."""
        generator = self.generator
        chain = window.chain
        with self.precision.backend.context():
            # The chain that was solved may take its batches in steps, which hides their structure.
            has_instants = chain.instance.instant is not None
            declared = generator.window if has_instants and generator.window else chain
            structure = generator.structure(declared)
            levels = whole_values(chain.instance, generator.level(chain), chain.states, "level")
        return Report(
            method,
            structure,
            levels=len(np.unique(levels[: chain.inside])),
            states=int((~chain.instant[: chain.inside]).sum()),
            residual=float(residual),
            error=float(self.error),
            numbers=self.precision.backend.name,
            stability=str(self.ergodicity),
        )


def _grows_geometrically(attempts: list[Attempt]) -> bool:
    """Has the error risen by the same factor for each level over the last three windows, although
    they hold nearly all of the mass?"""
    if len(attempts) < 3 or not all(attempt.mass_falls for attempt in attempts[-3:]):
        return False
    earlier, later = (
        gmpy2.log(after.error / before.error) / max(after.size - before.size, 1)
        for before, after in itertools.pairwise(attempts[-3:])
    )
    return bool(later >= STEADY * earlier > 0)
