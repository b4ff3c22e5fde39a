"""Linear inequalities that hold in all reachable states, whatever the values of the symbols.

A state has a *mode*, the values of its small variables, and *counted* variables such as n and j,
which are treated as unknown integers (see `cases`). For each mode we want inequalities such as
"i + j <= c", or "n <= N - 1 while the server is off".

The candidates are the comparisons that the rules themselves make. The start state keeps those that
it satisfies. Then each rule is applied to all states of a mode that satisfy its inequalities, and
the mode that the rule leads to loses each candidate that may fail after the jump. Candidates are
only ever lost, so this ends. What is left holds at the start and is kept by every move: it is an
inductive invariant. (In program verification this is known as the Houdini algorithm.)

The result may include states that are not reachable, but it misses none that is.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator

from markovspec.language.expressions import Expr, tree
from markovspec.support.limits import require
from markovspec.symbolic.algebra.assumptions import Assumptions
from markovspec.symbolic.algebra.fourier_motzkin import (
    Linear,
    implies,
    is_bounded_above,
    is_solvable,
)
from markovspec.symbolic.algebra.setting import Setting

from .cases import Case, CaseReader, Mode, Step, combine_linear

MOST_BRANCHES = 16  # the linear forms of one expression that are tried as candidates


class Invariants:
    """The modes that may be reached, and the inequalities that hold in each.

    `counted` has the places of the counted variables. Too many modes or cases are a `LimitError`.
    """

    def __init__(self, setting: Setting, assumed: Assumptions, counted: Collection[int]) -> None:
        self.setting = setting
        self.reader = CaseReader(setting, assumed, counted)
        self.by_mode: dict[Mode, frozenset[Linear]] = {}
        self._ranges = self.reader.ranges()
        self._compared = set(self._compared_forms())
        self._steps: dict[Mode, list[tuple[Case, Step]]] = {}  # all moves out of each mode
        self._find()

    def states_of(self, mode: Mode) -> Case:
        """The case that holds all reachable states of a mode, under the assumptions so far."""
        return Case(self._ranges | self.by_mode[mode] | self.reader.known_of_parameters())

    def can_be_large(self, name: str, mode: Mode, within: Iterable[Linear] = ()) -> bool:
        """May a counted variable be arbitrarily large in this mode, `within` these inequalities?"""
        if mode not in self.by_mode:
            return False
        system = self.states_of(mode).inequalities.union(within)
        return is_solvable(system) and not self._is_bounded(system, Linear.of({name: 1}))

    def stays_bounded(self, name: str) -> bool:
        """Is a counted variable bounded? It is if each move that may raise it ends below a
        bound."""
        variable = Linear.of({name: 1})
        for case, step in itertools.chain.from_iterable(self._steps.values()):
            if not self.can_be_large(name, step.mode):
                continue
            after = step.counts.get(name)
            if after is None:
                return False
            may_rise = not implies(case.inequalities, variable - after)
            if may_rise and not self._is_bounded(case.inequalities, after):
                return False
        return True

    def _is_bounded(self, system: frozenset[Linear], form: Linear) -> bool:
        return is_bounded_above(system, form, self.reader.parameters)

    def _find(self) -> None:
        """Fill `by_mode`, by applying the rules until no mode loses a candidate."""
        pending: dict[Mode, None] = {}  # the modes whose moves must be read, in order
        for case, step in self._starts():
            if step is not None and self._arrive(case, step):
                pending[step.mode] = None
        while pending:
            require("symbolic_states", len(self.by_mode), "The number of phases")
            mode = next(iter(pending))
            del pending[mode]
            states = self.states_of(mode)
            self._steps[mode] = [
                (case, step)
                for rule in self.setting.rules
                for case, steps in self.reader.steps(rule, mode, states)
                for step in steps
            ]
            for case, step in self._steps[mode]:
                if self._arrive(case, step):
                    pending[step.mode] = None

    def _starts(self) -> Iterator[tuple[Case, Step | None]]:
        """The start state, as a step from nowhere, in each case of the parameters."""
        model, reader = self.setting.model, self.reader

        def start() -> Step | None:
            values = {v.name: model.start.get(v.name, v.low) for v in model.variables}
            bound = {name: self.setting.bound(value) for name, value in values.items()}
            return reader.step_to({name: reader.evaluate(x, {}) for name, x in bound.items()})

        return reader.split(Case(reader.known_of_parameters()), start)

    def _arrive(self, case: Case, step: Step) -> bool:
        """Keep, for the step's mode, the candidates that hold after it. Has that mode changed?"""

        def after_step(forms: Iterable[Linear]) -> dict[Linear, Linear]:
            unknown = set(self.reader.counted) - step.counts.keys()
            return {x: x.substitute(step.counts) for x in forms if unknown.isdisjoint(x.names)}

        # A jump out of the ranges is an error in the model, so no values that allow one count.
        known = case.inequalities.union(after_step(self._ranges).values())
        if not is_solvable(known):
            return False
        before = self.by_mode.get(step.mode)
        candidates = self._candidates(step.mode) if before is None else before
        kept = frozenset(x for x, after in after_step(candidates).items() if implies(known, after))
        self.by_mode[step.mode] = kept
        return kept != before

    def _candidates(self, mode: Mode) -> set[Linear]:
        """For each compared difference g: that g > 0, g >= 0, g <= 0 and g < 0."""
        numbers = zip(self.reader.listed, mode, strict=True)
        values = {name: Linear.of({}, number) for name, number in numbers}
        candidates = set()
        for compared in self._compared:
            gap = compared.substitute(values).whole()
            if not gap.names.isdisjoint(self.reader.counted):
                candidates |= {gap - 1, gap, -gap, -gap - 1}
        return candidates - self._ranges

    def _compared_forms(self) -> Iterator[Linear]:
        """The linear differences whose signs the rules look at, and those of the ranges."""
        yield from self._ranges
        gaps = {
            node for rule in self.setting.rules for node in rule.rate.walk() if node.op == "add"
        }
        for node in self.setting.nodes():
            if node.op in (*tree.COMPARISONS, "min", "max"):
                gaps |= {tree.minus(*pair) for pair in itertools.combinations(node.args, 2)}
        names = {*self.setting.model.names, *self.reader.parameters}
        for gap in gaps:
            yield from (form for form in self._branches(gap) if form.names <= names)

    def _branches(self, expr: Expr) -> list[Linear]:
        """The linear forms that an expression takes in its branches: n - j and c - j for
        min(n, c) - j."""
        form = self.reader.linear(expr)
        if form is not None:
            return [form]
        if expr.op in ("min", "max", "if"):
            options = expr.args[1:] if expr.op == "if" else expr.args
            return [form for option in options for form in self._branches(option)]
        if expr.op not in ("add", "neg", "mul", "div"):
            return []
        choices = itertools.islice(
            itertools.product(*map(self._branches, expr.args)), MOST_BRANCHES
        )
        forms = (combine_linear(expr.op, list(parts)) for parts in choices)
        return [form for form in forms if form is not None]
