"""A model at given values as a CTMC in the PRISM language, with its measures as rewards."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from markovspec.compiler.levels.matrix import LevelMatrix
from markovspec.errors import ModelError
from markovspec.language.expressions import tree
from markovspec.language.expressions.tree import Expr
from markovspec.language.instance import Instance
from markovspec.solvers.graphs.search import components
from markovspec_backends import Array

from .prism_syntax import SMALLEST, Names, Writer, bare, real, truth
from .unroll import Copy, Unroller

NEGLIGIBLE = 1e-9  # as a share of a rule's rate; PRISM itself iterates to 1e-6


def prism_text(instance: Instance, found: LevelMatrix, levels: int | None) -> str:
    """The rules on the states of `found`. The chain is the one that its matrix describes."""
    return "\n".join(_Program(instance, found).lines(levels)) + "\n"


class _Program:
    """The phase of the running clock is one more variable, which is 0 while none runs.

    PRISM checks commands and rewards for all values in the variables' ranges, reachable or not. So
    unless all of those are states, each guard begins with a formula that says which are.
    """

    def __init__(self, instance: Instance, found: LevelMatrix) -> None:
        self.instance, self.level = instance, found.level
        self.laws = {n: instance.rules[n].after.phases() for n in instance.clocks}
        for number, (entry, _) in self.laws.items():
            if entry[-1]:
                raise self._refusal(number, "its time can be zero")
        self.states = np.unique(found.states[:, : len(instance.names)], axis=0)
        unroller, names = Unroller(instance, self.states), Names()
        self.first = int(unroller.index.find(np.array([instance.start]))[0])
        if self.first < 0:
            raise ModelError("the start state lies beyond the last level.\nPass more levels.")
        if np.abs(self.states).max() >= 2**31:
            raise ModelError(
                "a variable passes 2**31, which PRISM cannot hold.\nShift or scale it."
            )
        self.variables = names.add(*instance.names)
        self.actions = names.add(*(rule.name for rule in instance.rules))
        self.module, self.phase, self.inside = names.add("queue", "phase", "is_state").values()
        self.writer = Writer(self.variables, unroller.columns)
        self.notes: list[str] = []
        self.rewards = self._rewards()
        sides = np.maximum(np.ptp(self.states, axis=0), 1) + 1
        self.scope = [self.inside] * (math.prod(sides.tolist()) > len(self.states))
        self.copies = self._without_tiny([list(unroller.copies(rule)) for rule in instance.rules])
        self.clock = np.full(len(self.states), -1)  # the rule whose clock runs in each state
        for number in self.laws:
            for copy in self.copies[number]:
                self.clock[copy.rows] = number

    def _rewards(self) -> dict[str, Expr]:
        """The measures by their names in the file. One that can be negative becomes two."""
        names, rewards, measures = Names(), {}, self.instance.measures()
        for name, word in names.add(*measures).items():
            values = self.writer.values(expr := measures[name])
            if not (defined := np.isfinite(values)).all():
                state = self.instance.spell(self.states[np.argmin(defined)])
                raise ModelError(f'measure "{name}" is not a finite number in state {state}.')
            if values.min() >= 0:
                rewards[word] = expr
                self.notes += [f'"{name}" is called {word}.'] * (name != word)
                continue
            plus, minus = names.add(f"{word}_plus", f"{word}_minus").values()
            rewards[plus] = Expr("max", expr, tree.ZERO)
            rewards[minus] = Expr("max", tree.negate(expr), tree.ZERO)
            self.notes.append(f'Rewards cannot be negative, so "{name}" is {plus} less {minus}.')
        return rewards

    def _without_tiny(self, copies: list[list[Copy]]) -> list[list[Copy]]:
        """Leave out the rates that PRISM takes for zero, where the chain hardly changes by that.

        Such a jump must be a negligible share of its rule, as the far end of a batch law is, and
        other jumps must lead to its target too.
        """
        every = [copy for own in copies for copy in own]
        rates = {id(c): self.writer.among(c.rows).values(c.rule.rate) for c in every}
        if all(rate.min() >= SMALLEST for rate in rates.values()):
            return copies
        source = np.concatenate([c.rows[rates[id(c)] >= SMALLEST] for c in every])
        target = np.concatenate([c.targets[rates[id(c)] >= SMALLEST] for c in every])
        part = components(len(self.states), source, np.where(target < 0, source, target))[1]
        result, notes = [], {}
        for own in copies:
            total, kept = np.zeros(len(self.states)), []
            for copy in own:
                total[copy.rows] += rates[id(copy)]
            for copy in own:
                rate, rule = rates[id(copy)], copy.rule
                spare = (rate < SMALLEST) & (rate < NEGLIGIBLE * total[copy.rows])
                spare &= (copy.targets < 0) | (part[copy.rows] == part[copy.targets])
                if (rate[~spare] < SMALLEST).any():
                    notes[f'"{rule.name}" has rates near or under 1e-15: run with -explicit.'] = 0
                if spare.any():
                    notes[f'Jumps of "{rule.name}" at rates under {SMALLEST:g} are left out.'] = 0
                if not spare.all():
                    kept.append(replace(copy, written=~spare))
            result.append(kept)
        self.notes += notes
        return result

    def _refusal(self, number: int, why: str) -> ModelError:
        place = self.instance.declared.place(f'rule "{self.instance.rules[number].name}"')
        return ModelError(
            f"{place}: {why}, which PRISM cannot express.\n"
            "Export the generator instead, as .mtx, .npz or .mat."
        )

    def lines(self, levels: int | None) -> Iterator[str]:
        instance = self.instance
        notes = [instance.declared.title, "Written by markovspec."]
        notes += [f"{name} = {value}" for name, value in instance.constants.items()]
        notes += [f"Cut at {self.level} = {levels}."] * (levels is not None)
        for given in (self.variables, self.actions):
            notes += [f'"{old}" is called {new}.' for old, new in given.items() if old != new]
        for note in filter(None, notes + self.notes):
            yield "// " + " ".join(note.split()).encode("ascii", "backslashreplace").decode()
        yield "\nctmc"
        if self.scope:
            yield f"\nformula {self.inside} = {self.writer.membership(list(self.variables))};"
        yield f"\nmodule {self.module}"
        for name, column in zip(self.variables.values(), self.states.T, strict=True):
            low, high = column.min(), max(column.max(), column.min() + 1)
            yield f"  {name} : [{low}..{high}] init {column[self.first]};"
        if self.laws:
            yield self._phase_variable()
        for number, copies in enumerate(self.copies):
            yield ""
            for copy in copies:
                yield from self._commands(number, copy)
            if number in self.laws:
                yield from self._stages(number)
        yield "endmodule"
        for name, expr in self.rewards.items():
            yield f'\nrewards "{name}"'
            yield f"  {(self.scope or ['true'])[0]} : {bare(self.writer.number(expr))};\nendrewards"

    def _phase_variable(self) -> str:
        first = self._entries(self.clock[self.first])
        if len(first) > 1:
            why = "its clock runs in the start state, from a random phase"
            raise self._refusal(self.clock[self.first], why)
        last = max(max(len(entry) - 2 for entry, _ in self.laws.values()), 1)
        return f"  {self.phase} : [0..{last}] init {first[0][0]};"

    def _entries(self, clock: int) -> list[tuple[int, Any]]:
        entry = self.laws[clock][0] if clock >= 0 else [1]
        return [(phase, chance) for phase, chance in enumerate(entry) if chance]

    def _where(self, writer: Writer, mask: Array) -> list[str]:
        return [] if mask.all() else [writer.cases(mask, truth, list(self.variables))]

    def _stages(self, number: int) -> Iterator[str]:
        entry, moves = self.laws[number]
        running = self._where(self.writer, self.clock == number)
        for source, target, rate in moves:
            if target < len(entry) - 1:
                guard = [*self.scope, *running, f"({self.phase} = {source})"]
                yield _command("", guard, [(real(float(rate)), [f"({self.phase}' = {target})"])])

    def _commands(self, number: int, copy: Copy) -> Iterator[str]:
        """One command for each thing that the jump can do to the clock."""
        rule, writer = copy.rule, self.writer.among(copy.rows)
        guard = [self.writer.condition(p) for p in tree.parts(rule.when, "and") if p != tree.TRUE]
        moves = copy.targets >= 0
        before = self.clock[copy.rows]
        after = self.clock[np.where(moves, copy.targets, copy.rows)]
        reset = [number, *map(self.instance.rule_number, rule.restart)]
        goes_on = (before == after) & ~np.isin(after, reset)
        outcomes = np.column_stack([moves, goes_on, np.where(goes_on, -1, after)])
        endings: list[tuple[list[str], Any]] = [([], 1)]
        if number in self.laws:
            entry, steps = self.laws[number]
            endings = [([f"({self.phase} = {i})"], r) for i, j, r in steps if j == len(entry) - 1]
        written = np.ones(len(moves), dtype=bool) if copy.written is None else copy.written
        for outcome in np.unique(outcomes[written], axis=0):
            moved, kept, clock = outcome.tolist()
            if kept and not moved:
                continue
            mask = (outcomes == outcome).all(axis=1) & written
            here = writer.among(mask)
            do = [f"({self.variables[v]}' = {bare(here.integer(e))})" for v, e in rule.do if moved]
            for phase_guard, pace in endings:
                branches = []
                for phase, chance in self._entries(clock):
                    share = tree.num(pace * chance)
                    factors = [f for f in (share, rule.rate) if f != tree.ONE]
                    update = do if kept else [*do, f"({self.phase}' = {phase})"]
                    branches.append((here.number(tree.join("mul", factors)), update))
                tests = [*self.scope, *guard, *self._where(writer, mask), *phase_guard]
                yield _command(self.actions[rule.name], tests, branches)


def _command(action: str, guard: list[str], branches: list[tuple[str, list[str]]]) -> str:
    tests = " & ".join(test if "?" in test or "|" in test else bare(test) for test in guard)
    outcomes = " + ".join(f"{rate} : {' & '.join(do) or 'true'}" for rate, do in branches)
    return f"  [{action}] {tests or 'true'} -> {outcomes};"
