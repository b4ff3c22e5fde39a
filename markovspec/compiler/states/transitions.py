"""All transitions out of an array of states, and what is wrong with them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import gmpy2
import numpy as np

from markovspec.compiler.batches.families import (
    PLAIN,
    Rows,
    TruncationSettings,
    binomial_of,
    guard_of,
    mass_of,
    write_out,
)
from markovspec.compiler.evaluation.arrays import numbers
from markovspec.core.model import CoreInstance, CoreRule
from markovspec.errors import ModelError
from markovspec.language.binding import LARGEST_INTEGER
from markovspec.language.expressions import evaluate, show, tree
from markovspec.language.laws import SUM_TOLERANCE
from markovspec_backends import Array, Backend

from .memo import Memo, rule_skeleton


@dataclass(frozen=True)
class Firing:
    """The rows in which one rule fires, with their targets and their rates as floats."""

    rows: Rows
    target: Array
    rate: Array

    def take(self, which: Array) -> Firing:
        return Firing(self.rows.take(which), self.target[which], self.rate[which])

    @property
    def kind(self) -> Array:
        return self.rows.extra.get("kind", np.full(len(self.rate), PLAIN))

    def numbers(self, backend: Backend, formula: tree.Expr | None = None) -> Array:
        """The rates in the numbers of `backend`; with `formula`, only that factor of them."""
        if backend.bounded_range and formula is None:
            return self.rate
        rows = self.rows
        rate = numbers(formula or rows.formula, rows.columns, backend)
        if "mass" in rows.extra:
            masses = rows.extra["mass" if backend.bounded_range else "number"]
            return rate * (masses if backend.eps else backend.array(masses))
        return np.broadcast_to(rate, len(rows))


def columns_of(instance: CoreInstance, states: Array) -> dict[str, Array]:
    return dict(zip(instance.names, np.ascontiguousarray(states.T, dtype=float), strict=True))


_firings: Memo[tuple[Firing, bool]] = Memo(
    lambda found: 0.01 + len(found[0].rows) / 4e5 + (not found[1])
)


def _rates(rows: Rows) -> Array:
    rate = rows.values(rows.formula)
    if "mass" not in rows.extra:
        return rate
    mass = rows.extra["mass"]
    return np.where((rate > 0) & (mass > 0), np.maximum(rate * mass, 5e-324), rate * mass)


class Transitions:
    """What each rule does in each of `states`. A fault counts only once its state is reached."""

    def __init__(
        self, instance: CoreInstance, states: Array, cut: TruncationSettings, backend: Backend
    ) -> None:
        self.instance, self.states = instance, states
        self._faults: list[tuple[Array, Callable[[int], str]]] = []
        self._rows = Rows(np.arange(len(states)), columns_of(instance, states), tree.ONE)
        self.firings: list[Firing] = []
        few = 2 < len(states) < 5000 and (
            instance.names,
            instance.low,
            instance.high,
            states.tobytes(),
        )
        for rule, declared in zip(instance.rules, instance.model.rules, strict=True):
            self._rule, self._declared = rule, declared
            if few and (backend.bounded_range or not rule.endless):
                key = (
                    few,
                    rule_skeleton(rule),
                    (rule.endless or binomial_of(rule)) and (cut, gmpy2.get_context().precision),
                )
                firing = _firings.get(key, lambda: self._find(cut, backend))[0]
                formula = rule.rate
                if "mass" in firing.rows.extra:
                    formula = mass_of(rule, frozenset(instance.names))[0]
                if firing.rows.formula != formula:
                    rows = replace(firing.rows, formula=formula)
                    firing = Firing(rows, firing.target, _rates(rows))
            else:
                firing = self._find(cut, backend)[0]
            self.firings.append(firing)

    def _find(self, cut: TruncationSettings, backend: Backend) -> tuple[Firing, bool]:
        """The firing of the current rule, and whether it is free of faults."""
        instance, rule, faults = self.instance, self._rule, len(self._faults)
        with instance.model.at(f'rule "{rule.name}"'):
            rows = replace(self._rows, formula=rule.rate)
            rows = write_out(instance, rule, rows, cut, backend, self._report)
            firing = self._fire(rows, rule.after is not None)
            if rows.witnesses is not None:
                self._fire(rows.witnesses, False)
        return firing, len(self._faults) == faults

    def faulty(self) -> Array:
        """A mask of the states in which something is wrong."""
        mask = np.zeros(len(self.states), dtype=bool)
        for sources, _ in self._faults:
            mask[sources] = True
        return mask

    def check(self, reached: Array | None = None) -> None:
        """Raise the fault of the first of the `reached` states that has one."""
        if not self._faults:
            return
        reached = np.arange(len(self.states)) if reached is None else reached
        for state in reached[self.faulty()[reached]][:1]:
            for sources, complaint in self._faults:
                for row in np.flatnonzero(sources == state)[:1]:
                    raise ModelError(complaint(int(row)))

    def _report(self, rows: Rows, mask: Array, complaint: Callable[[int], str]) -> None:
        if not mask.any():
            return
        which, instance, rule = np.flatnonzero(mask), self.instance, self._rule

        def message(row: int) -> str:
            row = int(which[row])
            place = instance.model.place(f'rule "{(rule.complaint or (rule.name,))[0].strip()}"')
            indices = [
                f"{i.name}={rows.columns[i.name][row]:.0f}"
                for i in rule.each
                if i.name in rows.columns
            ]
            family = f" with {', '.join(indices)}" if indices else ""
            state = instance.spell(self.states[rows.source[row]])
            return f"{place}: from state {state}{family}, {complaint(row)}"

        self._faults.append((rows.source[which], message))

    def _fire(self, rows: Rows, weighted: bool) -> Firing:
        rule, declared = self._rule, self._declared
        when = guard_of(rule, frozenset(self.instance.names))
        if when != tree.TRUE and len(rows):
            guard = rows.values(when)
            self._report(
                rows, np.isnan(guard), lambda _: f'the guard "{declared.when}" is undefined.'
            )
            rows = rows.take(guard > 0)
        rate = _rates(rows)
        self._report(rows, ~(rate >= 0), _bad_rate(rule, declared, rows, rate))
        if weighted:
            self._check_weights(rows, rate)
        fires = rate > 0
        rows, rate = rows.take(fires), rate[fires]
        target, sound = self.states.take(rows.source, axis=0), np.ones(len(rate), dtype=bool)
        for step, (variable, value) in enumerate(rule.do):
            place, result = self.instance.names.index(variable), rows.integers(value)
            high = self.instance.high[place]
            inside = (result >= self.instance.low[place]) & (
                result <= (LARGEST_INTEGER if high is None else high)
            )
            if not inside.all():
                self._report(rows, ~inside, self._bad_jump(rows, step))
                sound, result = sound & inside, np.where(inside, result, 0)
            target[:, place] = result
        firing = Firing(rows, target, rate)
        return firing if sound.all() else firing.take(sound)

    def _bad_jump(self, rows: Rows, step: int) -> Callable[[int], str]:
        instance, declared, (variable, value) = self.instance, self._declared, self._rule.do[step]

        def complaint(row: int) -> str:
            place, result = instance.names.index(variable), evaluate(value, _row(rows, row))
            gives = f'"{declared.spell_do().split("; ")[step]}" gives {variable}={show(result)}'
            if result != result or result != int(result):
                return f'{gives}, which is not an integer.\nRound it with "//" or floor(...).'
            ends, jump = instance.model.variables[place], declared.do[step][1]
            below, change = result < instance.low[place], result - int(rows.columns[variable][row])
            end = ends.low if below else ends.high
            if abs(change) == 1 and jump.args[1:] in ((tree.ONE,), (tree.num(-1),)):
                guard = f"{variable} {'>' if below else '<'} {end}"
            else:
                guard = f"{jump} {'>=' if below else '<='} {end}"
            remedy = "" if end is None else f'\nAdd a guard such as: when = "{guard}"'
            return f"{gives}, outside {instance.spell_range(place)}.{remedy}"

        return complaint

    def _check_weights(self, rows: Rows, weight: Array) -> None:
        total = np.bincount(rows.source, weight, len(self.states))[rows.source]
        bare = Rows(rows.source, {}, rows.formula)
        self._report(
            bare,
            np.abs(total - 1) > 2 * float(SUM_TOLERANCE),
            lambda row: (
                f"the weights of the outcomes sum to {total[row]:.13g}.\nMake them sum to 1."
            ),
        )


def _row(rows: Rows, row: int) -> dict[str, int]:
    return {name: int(column[row]) for name, column in rows.columns.items()}


def _bad_rate(rule: CoreRule, declared: CoreRule, rows: Rows, rate: Array) -> Callable[[int], str]:
    def complaint(row: int) -> str:
        if rule.complaint is not None:
            value = evaluate(rule.complaint.value, _row(rows, row))
            return rule.complaint.text.replace("{}", show(value))
        what = f'the {rule.noun} "{declared.rate}"'
        if "mass" in rows.extra and rows.extra["mass"][row] == -np.inf:
            name = rule.each[-1].name
            remedy = "Bound the range, or use a mass function."
            return f'{what} has an infinite sum over "{name}".\n{remedy}'
        value = evaluate(rule.rate, _row(rows, row))
        found = "negative or undefined further on" if value >= 0 else show(value)
        return f"{what} is {found}.\nAdd a guard that keeps the rule out of such states."

    return complaint
