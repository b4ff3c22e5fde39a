"""A model at given values in the PRISM language, with its measures as rewards."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.driver import compile_declared
from markovspec.compiler.levels.matrix import LevelMatrix
from markovspec.compiler.reductions.phase_type import expand_phases
from markovspec.compiler.states.chain import is_instant
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, tree
from markovspec.language.instance import Instance
from markovspec.solvers.graphs.search import components

from .prism_syntax import SMALLEST, Names, Writer, bare, truth
from .unroll import Copy, Unroller

NEGLIGIBLE = 1e-9  # as a share of a rule's rate; PRISM itself iterates to 1e-6


def prism_text(generator: BlockGenerator, levels: int | None) -> str:
    """The rules, with each phase-type clock as a variable, on the states up to the last level."""
    found = generator.matrix(levels)
    if generator.instance.declared.slotted or (
        generator.instance.declared.instant is not None and not generator.instance.clocks
    ):
        return "\n".join(_Program(generator.instance, found, by_states=True).lines(levels)) + "\n"
    if generator.instance.clocks:
        try:
            reduced = expand_phases(generator)
        except ModelError as error:
            reason = str(error).partition("\n")[0]
            raise ModelError(
                f"{reason}\nExport the generator instead, as .mtx, .npz or .mat."
            ) from None
        return prism_text(compile_declared(replace(reduced, level=found.level)), levels)
    return "\n".join(_Program(generator.instance, found).lines(levels)) + "\n"


class _Program:
    """PRISM checks commands and rewards for all values in the variables' ranges, reachable or not.
    So unless all of those are states, each guard begins with a formula that says which are.
    """

    def __init__(self, instance: Instance, found: LevelMatrix, by_states: bool = False) -> None:
        """With `by_states`, each state gets one command, from its row of the matrix. A rule of the
        model is no command if its jump is only a part of one in PRISM, as in a slot."""
        self.instance, self.level, self.found = instance, found.level, found
        start = np.array([instance.start])
        if is_instant(instance, start)[0]:
            raise ModelError(
                "a clock starts at once from a random phase, which PRISM cannot express.\n"
                "Export the generator instead, as .mtx, .npz or .mat."
            )
        self.states, count = np.unique(found.states, axis=0), len(found.names)
        instance = replace(instance, names=found.names)
        unroller, names = Unroller(instance, self.states), Names()
        self.first = int(unroller.index.find(start[:, :count])[0])
        if self.first < 0:
            raise ModelError("the start state lies beyond the last level.\nPass more levels.")
        if np.abs(self.states).max() >= 2**31:
            raise ModelError(
                "a variable passes 2**31, which PRISM cannot hold.\nShift or scale it."
            )
        self.variables = names.add(*instance.names)
        self.actions = names.add(
            *dict.fromkeys(rule.name for rule in instance.rules if not by_states)
        )
        self.module, self.inside = names.add("queue", "is_state").values()
        self.writer = Writer(self.variables, unroller.columns)
        self.notes: list[str] = []
        self.rewards = self._rewards()
        sides = np.maximum(np.ptp(self.states, axis=0), 1) + 1
        self.scope = [self.inside] * (math.prod(sides.tolist()) > len(self.states))
        rules = () if by_states else instance.rules
        self.copies = self._without_tiny([list(unroller.copies(rule)) for rule in rules])
        self.rows = self._rows() if by_states else iter(())

    def _rows(self) -> Iterator[str]:
        states, matrix, names = (
            self.found.states.tolist(),
            self.found.matrix,
            self.variables.values(),
        )
        for row, state in enumerate(states):
            jumps = [
                f"{float(rate)!r} : "
                + (
                    " & ".join(
                        f"({name}' = {new})"
                        for name, old, new in zip(names, state, states[target], strict=True)
                        if old != new
                    )
                    or "true"
                )
                for target, rate in zip(matrix[row].indices, matrix[row].data, strict=True)
                if rate > 0
            ]
            tests = " & ".join(
                f"{name} = {value}" for name, value in zip(names, state, strict=True)
            )
            if jumps:
                yield f"  [] {tests} -> {' + '.join(jumps)};"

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

    def lines(self, levels: int | None) -> Iterator[str]:
        instance = self.instance
        notes = [instance.declared.title, "Written by markovspec."]
        notes += [f"{name} = {value}" for name, value in instance.constants.items()]
        notes += [f"Cut at {self.level} = {levels}."] * (levels is not None)
        for given in (self.variables, self.actions):
            notes += [f'"{old}" is called {new}.' for old, new in given.items() if old != new]
        for note in filter(None, notes + self.notes):
            yield "// " + " ".join(note.split()).encode("ascii", "backslashreplace").decode()
        yield "\ndtmc" if instance.declared.slotted else "\nctmc"
        if self.scope:
            yield f"\nformula {self.inside} = {self.writer.membership(list(self.variables))};"
        yield f"\nmodule {self.module}"
        for name, column in zip(self.variables.values(), self.states.T, strict=True):
            low, high = column.min(), max(column.max(), column.min() + 1)
            yield f"  {name} : [{low}..{high}] init {column[self.first]};"
        for copies in self.copies:
            yield ""
            yield from filter(None, map(self._command, copies))
        yield from self.rows
        yield "endmodule"
        for name, expr in self.rewards.items():
            yield f'\nrewards "{name}"'
            yield f"  {(self.scope or ['true'])[0]} : {bare(self.writer.number(expr))};\nendrewards"

    def _command(self, copy: Copy) -> str:
        rule, writer = copy.rule, self.writer.among(copy.rows)
        used = (copy.targets >= 0) & (True if copy.written is None else copy.written)
        if not used.any():
            return ""
        guard = [self.writer.condition(p) for p in tree.parts(rule.when, "and") if p != tree.TRUE]
        guard += [] if used.all() else [writer.cases(used, truth, list(self.variables))]
        tests = " & ".join(x if "?" in x or "|" in x else bare(x) for x in [*self.scope, *guard])
        here = writer.among(used)
        do = " & ".join(f"({self.variables[v]}' = {bare(here.integer(e))})" for v, e in rule.do)
        rate = here.number(rule.rate)
        return f"  [{self.actions[rule.name]}] {tests or 'true'} -> {rate} : {do or 'true'};"
