"""Which blocks of a generator to show to a reader, and what to say about them.

A generator has infinitely many blocks Q[k, l], from level k to level l. A paper prints those of a
general level, with the level as a symbol, and those of the boundary where they differ. This makes
that choice, and notes all that is left out. The notes hold formulas, so that they can be printed as
plain text, which is done here, or as LaTeX.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy

from markovspec.errors import LimitError, ModelError
from markovspec.support.display import text_table
from markovspec.symbolic.algebra.budget import bounded
from markovspec.symbolic.algebra.printing import spell

from .blocks import EFFORT, REACH, SymbolicBlocks, are_equal

WIDEST = 12  # phases in a level whose blocks still fit on a page
FIRST_LEVELS = 3  # that are shown one by one
LAST_LEVELS = 2  # of a finite model, likewise


class Block(NamedTuple):
    source: sympy.Expr  # a level: a number, or a formula in the general level
    target: sympy.Expr
    rates: sympy.Matrix


class Note(NamedTuple):
    """A sentence in which each {} stands for one of the formulas."""

    text: str
    formulas: tuple[sympy.Basic, ...] = ()

    def spelled(self, words: Callable[[str], str], formula: Callable[[sympy.Basic], str]) -> str:
        """The sentence, given a way to print words and one to print a formula."""
        pieces = map(words, self.text.split("{}", len(self.formulas)))
        formulas = [*map(formula, self.formulas), ""]
        return "".join(text + math for text, math in zip(pieces, formulas, strict=True))


@dataclass
class Selection:
    blocks: list[Block] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def say(self, text: str, *formulas: sympy.Basic) -> None:
        self.notes.append(Note(text, formulas))


def select_blocks(blocks: SymbolicBlocks) -> Selection:
    """The blocks to show. If there are no formulas for them, a note says why."""
    try:
        return bounded(lambda: _select(blocks), EFFORT)
    except (ModelError, LimitError) as error:
        return Selection(notes=[Note("No blocks are shown: " + str(error).partition("\n")[0])])


def as_text(blocks: SymbolicBlocks) -> str:
    """The selected blocks and the notes, for a terminal."""

    def formula(value: sympy.Basic) -> str:
        """A tuple (a, k, b) stands for a <= k <= b."""
        return " <= ".join(map(spell, value if isinstance(value, sympy.Tuple) else [value]))

    selection = select_blocks(blocks)
    parts = []
    for source, target, rates in selection.blocks:
        table = text_table((), [["", *map(spell, row)] for row in rates.tolist()])
        parts.append(f"Q[{spell(source)}, {spell(target)}] =\n{table}")
    parts.append(" ".join(note.spelled(str, formula) for note in selection.notes))
    return "\n\n".join(parts)


def _select(blocks: SymbolicBlocks) -> Selection:
    selection = Selection()
    first_levels = range(blocks.lowest, blocks.lowest + FIRST_LEVELS)
    phases = max(len(blocks.labels(level)) for level in first_levels)
    if phases > WIDEST:
        selection.say(f"With {phases} phases in a level, the blocks are too large to show.")
        return selection
    if blocks.has_typical:
        _add_general_level(blocks, selection)
    else:
        selection.blocks = _numbered(blocks, first_levels)
        if blocks.highest is None or blocks.highest >= first_levels.stop:
            selection.say("Only the first levels are shown.")
    selection.blocks = [
        block for block in selection.blocks if 0 < max(block.rates.shape) <= 2 * WIDEST
    ]
    if _hides_long_jumps(blocks, selection.blocks):
        selection.say(f"Jumps of more than {REACH} levels are not shown.")
    if equations := blocks.original.equations():
        places = ", ".join(["{}"] * len(equations))
        selection.say(f"The blocks are written for {places}.", *equations)
    _describe_states(blocks, selection)
    return selection


def _hides_long_jumps(blocks: SymbolicBlocks, shown: list[Block]) -> bool:
    """Does a jump out of one of the levels that are shown have no block among them?"""
    levels = {int(block.source) if block.source.is_number else blocks.typical for block in shown}
    fixed_targets = {
        int(block.target)
        for block in shown
        if block.target.is_number and not block.source.is_number
    }
    return any(
        level + jump not in fixed_targets
        for level in levels
        for jump in blocks.every_jump(level) - set(blocks.jumps(level))
    )


def _describe_states(blocks: SymbolicBlocks, selection: Selection) -> None:
    instance = blocks.original.space.instance
    names = [name for place, name in enumerate(instance.names) if place != blocks.place]
    if blocks.in_slots:
        names = names[:-1]  # the last variable only says whose turn it is within a slot
        selection.say("The blocks hold the probabilities of the transitions in one slot.")
    keys = ["{}"] * len(names)
    if instance.clocks:
        keys.append("the phase of the clock")
    if keys:
        text = f"Within a level, states are ordered by {', then '.join(keys)}."
        selection.say(text, *map(sympy.Symbol, names))


def _numbered(blocks: SymbolicBlocks, levels: range, jumps: Iterable[int] = ()) -> list[Block]:
    """The blocks out of these levels; those for the changes of level in `jumps` even if zero."""
    return [
        Block(
            sympy.Integer(level), sympy.Integer(level + jump), blocks.between(level, level + jump)
        )
        for level in levels
        for jump in sorted({*blocks.jumps(level), *jumps})
        if len(blocks.states(level + jump))
    ]


def _add_general_level(blocks: SymbolicBlocks, selection: Selection) -> None:
    """The blocks at a symbolic level, after those of the first and last levels that differ."""
    k = sympy.Symbol(str(blocks.level))
    low, high = blocks.regular
    general = {jump: blocks.symbolic(k, jump) for jump in blocks.jumps(blocks.typical)}
    first_end = min(low, blocks.lowest + FIRST_LEVELS)
    boundary = _numbered(blocks, range(blocks.lowest, first_end), general)
    left_out = [range(first_end, low)]
    if high is not None and blocks.highest is not None:
        last_begin = max(high + 1, blocks.highest + 1 - LAST_LEVELS)
        boundary += _numbered(blocks, range(last_begin, blocks.highest + 1), general)
        left_out.append(range(high + 1, last_begin))
    for block in boundary:
        by_formula = general.get(int(block.target - block.source), sympy.zeros(0))
        if not are_equal(by_formula.subs(k, block.source), block.rates):
            selection.blocks.append(block)
    boundary_differs = bool(selection.blocks)
    selection.blocks += [Block(k, k + jump, rates) for jump, rates in general.items()]

    span = sympy.Ge(k, low) if high is None else sympy.Tuple(low, k, high)
    selection.say("The blocks in {} hold for {}.", k, span)
    if boundary_differs:
        selection.say("At the boundary, only the blocks that differ from them are shown.")
    elif boundary and not any(left_out):
        selection.say("They hold at the boundary too, between the levels that exist.")
    for gap in filter(None, left_out):
        which = f"Levels {gap[0]} to {gap[-1]} are" if len(gap) > 1 else f"Level {gap[0]} is"
        selection.say(f"{which} left out.")
    for level in blocks.fixed_levels():
        selection.blocks.append(Block(k, sympy.Integer(level), blocks.to_fixed(k, level)))
