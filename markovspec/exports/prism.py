"""A model at given parameter values as a program for the model checkers PRISM and Storm.

Each rule becomes a guarded command, `[rule] guard -> rate : update;`, and each measure a reward.
An infinite model is cut at a last level, and a phase-type clock becomes a variable for its phase.

In discrete time, or where the compiler has added states in which no time passes, a rule's jump is
only a part of one step of the chain. The program then has one command for each state instead, from
that state's row of the matrix.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.driver import compile_rules
from markovspec.compiler.levels.matrix import LevelMatrix
from markovspec.compiler.reductions.phase_type import expand_phases
from markovspec.compiler.states.chain import is_instant
from markovspec.core.model import CoreInstance
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, tree
from markovspec.solvers.graphs.search import components

from .prism_names import Names
from .prism_syntax import LARGEST, SMALLEST, Writer, bare, truth
from .unroll import SingleRule, Unroller

NEGLIGIBLE = 1e-9  # as a share of a rule's rate; PRISM itself iterates to 1e-6
_USE_A_MATRIX = "Export the generator instead, as .mtx, .npz or .mat."


def prism_text(generator: BlockGenerator, levels: int | None) -> str:
    """The program for the states up to the level `levels`."""
    matrix = generator.matrix(levels)
    instance = generator.instance
    if instance.clocks:
        try:
            in_phases = expand_phases(generator)
        except ModelError as error:
            reason = str(error).partition("\n")[0]
            raise ModelError(f"{reason}\n{_USE_A_MATRIX}") from None
        return prism_text(compile_rules(replace(in_phases, level=matrix.level)), levels)
    program = _Program(instance, matrix, by_states=instance.instant is not None)
    return "\n".join(program.lines(levels)) + "\n"


class _Program:
    """The program of a model without clocks, on the states of `matrix`."""

    def __init__(self, instance: CoreInstance, matrix: LevelMatrix, by_states: bool) -> None:
        self.instance = instance
        self.matrix = matrix
        self.by_states = by_states
        self.states = np.unique(matrix.states, axis=0)
        unroller = Unroller(replace(instance, names=matrix.names), self.states)
        self.start = self._start_row(unroller)
        if np.abs(self.states).max() > LARGEST:
            raise ModelError(
                "a variable passes 2**31, which PRISM cannot hold.\nShift or scale it."
            )
        rules = () if by_states else instance.rules
        names = Names()
        self.variables = names.add(*matrix.names)
        self.actions = names.add(*dict.fromkeys(rule.name for rule in rules))
        self.module, state_test = names.add("queue", "is_state").values()
        # PRISM checks commands and rewards for all values in the variables' ranges, reachable or
        # not. So unless all of those are states, each guard begins with a formula that says which.
        sides = np.maximum(np.ptp(self.states, axis=0), 1) + 1
        self.state_test = state_test if math.prod(sides.tolist()) > len(self.states) else None
        self.writer = Writer(self.variables, unroller.columns)
        self.notes: list[str] = []
        self.rewards = self._rewards()
        self.families = self._without_tiny_rates([unroller.single_rules(rule) for rule in rules])

    def _start_row(self, unroller: Unroller) -> int:
        start = np.array([self.instance.start])
        if is_instant(self.instance, start)[0]:
            raise ModelError(
                "a clock starts at once from a random phase, which PRISM cannot express.\n"
                + _USE_A_MATRIX
            )
        row = int(unroller.index.find(start[:, : len(self.matrix.names)])[0])
        if row < 0:
            raise ModelError("the start state lies beyond the last level.\nPass more levels.")
        return row

    def _rewards(self) -> dict[str, Expr]:
        """The measures by their names in the file. One that can be negative becomes two."""
        measures = self.instance.measures()
        names = Names()
        rewards = {}
        for name, word in names.add(*measures).items():
            expr = measures[name]
            values = self.writer.values(expr)
            is_finite = np.isfinite(values)
            if not is_finite.all():
                state = self.instance.spell(self.states[np.argmin(is_finite)])
                raise ModelError(f'measure "{name}" is not a finite number in state {state}.')
            if values.min() >= 0:
                rewards[word] = expr
                if name != word:
                    self.notes.append(f'"{name}" is called {word}.')
                continue
            plus, minus = names.add(f"{word}_plus", f"{word}_minus").values()
            rewards[plus] = Expr("max", expr, tree.ZERO)
            rewards[minus] = Expr("max", tree.negate(expr), tree.ZERO)
            self.notes.append(f'Rewards cannot be negative, so "{name}" is {plus} less {minus}.')
        return rewards

    def _without_tiny_rates(self, families: list[list[SingleRule]]) -> list[list[SingleRule]]:
        """Leave out the rates that PRISM takes for zero, where the chain hardly changes by that.

        Such a jump must be a negligible share of its rule, as the far end of a batch law is, and
        other jumps must lead to its target too. Where one must stay, a note says how to run PRISM.
        """
        members = [member for family in families for member in family]
        rates = {id(each): self.writer.among(each.rows).values(each.rule.rate) for each in members}
        if all(rate.min() >= SMALLEST for rate in rates.values()):
            return families
        source = np.concatenate([each.rows[rates[id(each)] >= SMALLEST] for each in members])
        target = np.concatenate([each.targets[rates[id(each)] >= SMALLEST] for each in members])
        component = components(len(self.states), source, np.where(target < 0, source, target))[1]
        notes = []
        kept_families = []
        for family in families:
            total = np.zeros(len(self.states))
            for member in family:
                total[member.rows] += rates[id(member)]
            kept = []
            for member in family:
                rate = rates[id(member)]
                name = member.rule.name
                dropped = (rate < SMALLEST) & (rate < NEGLIGIBLE * total[member.rows])
                is_reached_anyway = component[member.rows] == component[member.targets]
                dropped &= (member.targets < 0) | is_reached_anyway
                if (rate[~dropped] < SMALLEST).any():
                    notes.append(f'"{name}" has rates near or under 1e-15: run with -explicit.')
                if dropped.any():
                    notes.append(f'Jumps of "{name}" at rates under {SMALLEST:g} are left out.')
                if not dropped.all():
                    kept.append(replace(member, written=~dropped))
            kept_families.append(kept)
        self.notes += dict.fromkeys(notes)
        return kept_families

    def lines(self, levels: int | None) -> Iterator[str]:
        """The text of the program."""
        for note in self._heading(levels):
            yield "// " + " ".join(note.split()).encode("ascii", "backslashreplace").decode()
        yield "\ndtmc" if self.instance.time.is_discrete else "\nctmc"
        if self.state_test:
            yield f"\nformula {self.state_test} = {self.writer.membership(list(self.variables))};"
        yield f"\nmodule {self.module}"
        for name, column in zip(self.variables.values(), self.states.T, strict=True):
            low = column.min()
            high = max(column.max(), low + 1)  # PRISM wants two values at least
            yield f"  {name} : [{low}..{high}] init {column[self.start]};"
        for family in self.families:
            yield ""
            yield from filter(None, map(self._command, family))
        if self.by_states:
            yield from self._commands_by_state()
        yield "endmodule"
        for name, expr in self.rewards.items():
            yield f'\nrewards "{name}"'
            yield f"  {self.state_test or 'true'} : {bare(self.writer.number(expr))};\nendrewards"

    def _heading(self, levels: int | None) -> list[str]:
        """The comments at the top: the parameters' values, the cut, and what was renamed."""
        notes = [self.instance.model.title, "Written by markovspec."]
        notes += [f"{name} = {value}" for name, value in self.instance.constants.items()]
        if levels is not None:
            notes.append(f"Cut at {self.matrix.level} = {levels}.")
        for names in (self.variables, self.actions):
            notes += [f'"{old}" is called {new}.' for old, new in names.items() if old != new]
        return [note for note in notes + self.notes if note]

    def _command(self, single: SingleRule) -> str:
        """The command of one rule; or the empty text, if it never leads to a state."""
        rule = single.rule
        writer = self.writer.among(single.rows)
        used = single.targets >= 0
        if single.written is not None:
            used &= single.written
        if not used.any():
            return ""
        tests = [self.state_test] if self.state_test else []
        tests += [
            self.writer.condition(test)
            for test in tree.parts(rule.when, "and")
            if test != tree.TRUE
        ]
        if not used.all():
            tests.append(writer.cases(used, truth, list(self.variables)))
        # A choice or a disjunction binds less tightly than &, and so keeps its brackets.
        guard = " & ".join(test if "?" in test or "|" in test else bare(test) for test in tests)
        writer = writer.among(used)
        update = " & ".join(
            f"({self.variables[name]}' = {bare(writer.integer(value))})" for name, value in rule.do
        )
        rate = writer.number(rule.rate)
        return f"  [{self.actions[rule.name]}] {guard or 'true'} -> {rate} : {update or 'true'};"

    def _commands_by_state(self) -> Iterator[str]:
        """One command for each state that has a way out, from its row of the matrix."""
        states = self.matrix.states.tolist()
        names = list(self.variables.values())

        def update(state: list[int], target: list[int]) -> str:
            changes = zip(names, state, target, strict=True)
            text = " & ".join(f"({name}' = {new})" for name, old, new in changes if old != new)
            return text or "true"

        for number, state in enumerate(states):
            row = self.matrix.matrix[number]
            jumps = [
                f"{float(rate)!r} : {update(state, states[target])}"
                for target, rate in zip(row.indices, row.data, strict=True)
                if rate > 0
            ]
            guard = " & ".join(
                f"{name} = {value}" for name, value in zip(names, state, strict=True)
            )
            if jumps:
                yield f"  [] {guard} -> {' + '.join(jumps)};"
