"""Truncation for questions about paths, where one that leaves the truncated chain is lost."""

import functools
from collections.abc import Callable

import numpy as np

from markovspec.analyses.report import Report
from markovspec.analyses.results.quantities import Quantity
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.driver import in_single_steps
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.levels.structure import whole_values
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.index import lowered
from markovspec.compiler.states.transitions import columns_of
from markovspec.ergodicity.drift.ergodicity import check_ergodicity, last_drift_reversal
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.errors import AccuracyError
from markovspec.language.expressions import Expr
from markovspec.support.limits import require
from markovspec.support.precision import Precision
from markovspec_backends import Backend, Number

from .answer import Answer
from .controller import Controller, Result
from .far_terms import far_states
from .giving_up import Attempt

SHORT_BATCH = (
    0.7  # without stages, a batch of a smaller ratio is eliminated more quickly as a whole
)


class AbsorbingTruncation(Controller[Result]):
    """`analyse` works on one truncated chain. With `true_law`, times must have their true law.

    `in_steps` says whether the analysis can use this generator, whose geometric batches are taken
    one customer at a time. That is only tried for a stable model.
    """

    def __init__(
        self,
        generator: BlockGenerator,
        precision: Precision,
        analyse: Callable[[TruncatedChain], Result],
        true_law: bool = False,
        in_steps: Callable[[BlockGenerator], bool] = lambda _: False,
    ) -> None:
        def solve(tops: Tops, cut: TruncationSettings, backend: Backend) -> Result:
            return analyse(solved.absorbing(tops, cut, backend, true_law))

        least = 0 if generator.instance.clocks else SHORT_BATCH
        self.generator, solved = (
            generator,
            generator if true_law else in_single_steps(generator, least),
        )
        if solved is not generator and not (self.ergodicity.stable and in_steps(solved)):
            solved = generator

        first = None if len(generator.open) == 1 and not generator.instance.clocks else 12
        self.true_law, stride = true_law, 2
        super().__init__(
            generator, precision, solve, lambda: self.ergodicity, first=first, stride=stride
        )

    @functools.cached_property
    def ergodicity(self) -> Verdict:
        return check_ergodicity(self.generator)

    @functools.cached_property
    def turn(self) -> int:
        """The last value of the unbounded variable at which the drift is not what it ends as."""
        tail = self.generator.tail
        if tail is None or self.ergodicity.stable is None:
            return 0
        with self.precision.backend.context():
            level = last_drift_reversal(tail, 8, upward=self.ergodicity.stable)
        return 0 if self.ergodicity.critical and level > 4 * tail.horizon else level * tail.period

    def cover(self, *exprs: Expr) -> None:
        """Make the window reach past all places where these expressions change their form."""
        if self.generator.window is None:
            return
        instance, tops = self.generator.instance, dict(self.tops)
        corner = lowered(instance, self.generator.window.states, self.generator.open)
        for quantity in map(Quantity, exprs):
            for place, top in tops.items():
                low, period = instance.low[place], quantity.period(instance, place, corner) or 1000
                mark = int(quantity.breakpoints(instance, place, corner).max(initial=low))
                tops[place] = max(top, mark + 2 if period == 1 else mark + 3 * period)
            if quantity.is_joint(instance, tops):
                far = far_states(quantity, instance, tops, corner)
                holds = spread(quantity.expr, columns_of(instance, far), len(far)) > 0
                if holds.any():
                    nearest = far[holds][far[holds][:, list(tops)].max(axis=1).argmin()]
                    tops = {p: max(top, int(nearest[p]) + 2) for p, top in tops.items()}
            self.tops = tops
            require("levels", self.size, f'Reaching "{quantity.expr}"')
        self.smaller = self.tops

    def _check_trend(
        self, label: str, attempts: list[Attempt], extent: Extent, answer: Answer
    ) -> None:
        super()._check_trend(label, attempts, extent, answer)
        tail, stuck = (
            self.generator.tail,
            len(attempts) > 3 and attempts[-1].error > attempts[-3].error / 2,
        )
        if stuck and tail and self.true_law and self.size > 300 and self.ergodicity.stable is False:
            with FLOATS.context():
                up = tail.sketch.jump > 0
                near, far = (
                    tail.sketch.rates(k * tail.reference)[up].max(initial=0) for k in (1, 4)
                )
            if far > 5 * near:
                raise AccuracyError(
                    f"{label} does not settle. The model may explode, which is to say that it "
                    f"passes all levels in a finite time: {self.ergodicity.reason}."
                )

    def report(self, window: TruncatedChain, method: str, residual: Number) -> Report:
        chain, verdict = window.chain, self.ergodicity
        with self.precision.backend.context():
            own = self.generator.window if chain.instance.declared.instant else chain
            structure, level = self.generator.structure(own), self.generator.level(chain)
            levels = whole_values(chain.instance, level, chain.states, "level")
        sizes = len(np.unique(levels[: chain.inside])), int((~chain.instant[: chain.inside]).sum())
        errors, numbers = (float(residual), float(self.error)), self.precision.backend.name
        return Report(method, structure, *sizes, *errors, numbers, str(verdict))
