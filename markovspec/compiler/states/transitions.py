"""All transitions out of an array of states: the one place where numeric work reads the rules.

For each rule this evaluates, over all the states at once, the guard, the rate and the target of the
jump. It also notes the faults: an undefined guard, a negative rate, a jump out of range, weights
that do not sum to 1. A fault is an error only in a state that the model can reach, and the states
given here may include others. So faults are kept, and raised when the caller says which count.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import gmpy2
import numpy as np

from markovspec.compiler.batches.families import binomial_of, guard_of, write_out
from markovspec.compiler.batches.rows import PLAIN, Rows, TruncationSettings
from markovspec.compiler.batches.unbounded import mass_of
from markovspec.core.model import CoreInstance, CoreRule
from markovspec.errors import ModelError
from markovspec.language.binding import LARGEST_INTEGER
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import numbers
from markovspec.language.laws import SUM_TOLERANCE
from markovspec_backends import Array, Backend

from .faults import Point, bad_jump, bad_rate, fault_place
from .memo import Memo, rule_skeleton

_LEAST_FLOAT = 5e-324
_REUSED_SIZES = range(3, 5000)  # numbers of states for which a lookup is cheaper than evaluating
_REUSED_ROWS = 4e5  # kept in all, which is some tens of megabytes


@dataclass(frozen=True)
class Firing:
    """Where one rule fires: a row for each state and each member of its family.

    `target` has the state after each jump, and `rate` its rate as a float, which is never 0.
    """

    rows: Rows
    target: Array
    rate: Array

    def take(self, which: Array) -> Firing:
        return Firing(self.rows.take(which), self.target[which], self.rate[which])

    @property
    def kind(self) -> Array:
        """For each row: PLAIN for one member, or LUMP or LOSSY for the rest of a family."""
        return self.rows.extra.get("kind", np.full(len(self.rate), PLAIN))

    def numbers(self, backend: Backend, formula: Expr | None = None) -> Array:
        """The rates in the numbers of `backend`; with `formula`, only that factor of them."""
        if backend.bounded_range and formula is None:
            return self.rate
        rows = self.rows
        rate = numbers(formula or rows.formula, rows.columns, backend)
        if "mass" in rows.extra:
            masses = rows.extra["mass" if backend.bounded_range else "number"]
            return rate * (masses if backend.eps else backend.array(masses))
        return np.broadcast_to(rate, len(rows))


class _Fault(NamedTuple):
    """One kind of fault of one rule: the states that have it, and the message for each."""

    states: Array
    message: Callable[[int], str]  # takes a position in `states`


class _Evaluated(NamedTuple):
    firing: Firing
    faults: list[_Fault]


def _weight_in_memo(evaluated: _Evaluated) -> float:
    """Faults are worded for one model, so what has any is too heavy to be kept."""
    return 1 if evaluated.faults else 0.01 + len(evaluated.firing.rows) / _REUSED_ROWS


_evaluated: Memo[_Evaluated] = Memo(_weight_in_memo)


def columns_of(instance: CoreInstance, states: Array) -> dict[str, Array]:
    """The values of each variable in these states, as floats, by its name."""
    return dict(zip(instance.names, np.ascontiguousarray(states.T, dtype=float), strict=True))


class Transitions:
    """What each rule does in each of `states`. `firings` has an entry for each rule."""

    def __init__(
        self, instance: CoreInstance, states: Array, cut: TruncationSettings, backend: Backend
    ) -> None:
        self.instance = instance
        self.states = states
        self.firings: list[Firing] = []
        self._faults: list[_Fault] = []
        columns = columns_of(instance, states)
        states = np.ascontiguousarray(states)  # each rule takes whole rows
        states_key = None
        if len(states) in _REUSED_SIZES:
            states_key = instance.names, instance.low, instance.high, states.tobytes()
        for number, rule in enumerate(instance.rules):
            evaluation = _RuleEvaluation(instance, number, states, columns, cut, backend)
            if states_key and (backend.bounded_range or not rule.endless):
                firing, faults = evaluation.reused(states_key)
            else:
                firing, faults = evaluation.run()
            self.firings.append(firing)
            self._faults += faults

    def faulty(self) -> Array:
        """A mask of the states in which something is wrong."""
        mask = np.zeros(len(self.states), dtype=bool)
        for fault in self._faults:
            mask[fault.states] = True
        return mask

    def check(self, reached: Array | None = None) -> None:
        """Raise the fault of the first state that has one, among all or those in `reached`."""
        if not self._faults:
            return
        if reached is None:
            reached = np.arange(len(self.states))
        faulty = reached[self.faulty()[reached]]
        if not len(faulty):
            return
        for fault in self._faults:
            positions = np.flatnonzero(fault.states == faulty[0])
            if len(positions):
                raise ModelError(fault.message(int(positions[0])))


class _RuleEvaluation:
    """One rule, by its number, evaluated in an array of states."""

    def __init__(
        self,
        instance: CoreInstance,
        number: int,
        states: Array,
        columns: dict[str, Array],
        cut: TruncationSettings,
        backend: Backend,
    ) -> None:
        self.instance = instance
        self.rule: CoreRule = instance.rules[number]
        self.written: CoreRule = instance.model.rules[number]  # with parameters, for messages
        self.states = states
        self.columns = columns
        self.cut = cut
        self.backend = backend
        self.faults: list[_Fault] = []

    def run(self) -> _Evaluated:
        rule = self.rule
        with self.instance.model.at(f'rule "{rule.name}"'):
            rows = Rows(np.arange(len(self.states)), self.columns, rule.rate)
            rows = write_out(self.instance, rule, rows, self.cut, self.backend, self._note)
            firing = self._fire(rows, are_weights=rule.after is not None)
            if rows.witnesses is not None:
                self._fire(rows.witnesses, are_weights=False)
        return _Evaluated(firing, self.faults)

    def reused(self, states_key: Hashable) -> _Evaluated:
        """As `run`, but the targets may come from a rule that differs only in constant factors."""
        rule = self.rule
        is_cut = rule.endless or binomial_of(rule)
        accuracy = (self.cut, gmpy2.get_context().precision) if is_cut else None
        firing, faults = _evaluated.get((states_key, rule_skeleton(rule), accuracy), self.run)
        formula = rule.rate
        if "mass" in firing.rows.extra:
            formula = mass_of(rule, frozenset(self.instance.names)).factor
        if firing.rows.formula != formula:
            rows = replace(firing.rows, formula=formula)
            firing = Firing(rows, firing.target, _float_rates(rows))
        return _Evaluated(firing, faults)

    def _fire(self, rows: Rows, are_weights: bool) -> Firing:
        """The rows whose guard holds and whose rate is positive, with their targets."""
        guard = guard_of(self.rule, frozenset(self.instance.names))
        if guard != tree.TRUE and len(rows):
            holds = rows.values(guard)
            undefined = np.isnan(holds)
            self._note(rows, undefined, lambda _: f'the guard "{self.written.when}" is undefined.')
            rows = rows.take(holds > 0)
        rate = _float_rates(rows)
        self._check_rates(rows, rate)
        if are_weights:
            self._check_weights(rows, rate)
        fires = rate > 0
        return self._jump(rows.take(fires), rate[fires])

    def _jump(self, rows: Rows, rate: Array) -> Firing:
        """The firing of these rows, without those whose jump is faulty."""
        instance = self.instance
        target = self.states.take(rows.source, axis=0)
        sound = np.ones(len(rate), dtype=bool)
        for step, (variable, value) in enumerate(self.rule.do):
            place = instance.names.index(variable)
            high = instance.high[place]
            result = rows.integers(value)
            in_range = result >= instance.low[place]
            in_range &= result <= (LARGEST_INTEGER if high is None else high)
            if not in_range.all():
                self._note_jump(rows, ~in_range, step)
                sound &= in_range
                result = np.where(in_range, result, 0)
            target[:, place] = result
        firing = Firing(rows, target, rate)
        return firing if sound.all() else firing.take(sound)

    def _note_jump(self, rows: Rows, faulty: Array, step: int) -> None:
        def complaint(row: int) -> str:
            return bad_jump(self.instance, self.rule, self.written, step, _point(rows, row))

        self._note(rows, faulty, complaint)

    def _check_rates(self, rows: Rows, rate: Array) -> None:
        def complaint(row: int) -> str:
            diverges = "mass" in rows.extra and rows.extra["mass"][row] == -np.inf
            return bad_rate(self.rule, self.written, _point(rows, row), diverges)

        self._note(rows, ~(rate >= 0), complaint)

    def _check_weights(self, rows: Rows, weight: Array) -> None:
        total = np.bincount(rows.source, weight, len(self.states))[rows.source]
        is_off = np.abs(total - 1) > 2 * float(SUM_TOLERANCE)  # twice, for the sum's own rounding

        def complaint(row: int) -> str:
            return f"the weights of the outcomes sum to {total[row]:.13g}.\nMake them sum to 1."

        self._note(Rows(rows.source, {}, rows.formula), is_off, complaint)  # of no single member

    def _note(self, rows: Rows, faulty: Array, complaint: Callable[[int], str]) -> None:
        """Keep a fault of the rows in the mask `faulty`. `complaint` words it for one row."""
        if not faulty.any():
            return
        faulty_rows = np.flatnonzero(faulty)

        def message(position: int) -> str:
            row = int(faulty_rows[position])
            state = self.states[rows.source[row]].tolist()
            point = _point(rows, row) | dict(zip(self.instance.names, state, strict=True))
            return f"{fault_place(self.instance, self.rule, point)}, {complaint(row)}"

        self.faults.append(_Fault(rows.source[faulty_rows], message))


def _float_rates(rows: Rows) -> Array:
    """The rate of each row. A positive one stays positive, so that no edge is lost to underflow."""
    rate = rows.values(rows.formula)
    if "mass" not in rows.extra:
        return rate
    mass = rows.extra["mass"]
    return np.where((rate > 0) & (mass > 0), np.maximum(rate * mass, _LEAST_FLOAT), rate * mass)


def _point(rows: Rows, row: int) -> Point:
    return {name: int(column[row]) for name, column in rows.columns.items()}
