"""The blocks of a generator that are worth showing, and their form as text."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import sympy

from markovspec.errors import LimitError, ModelError
from markovspec.support.display import text_table
from markovspec.symbolic.algebra.budget import bounded
from markovspec.symbolic.algebra.printing import spell

from .blocks import EFFORT, REACH, SymbolicBlocks

WIDEST = 12  # phases in a level whose blocks are shown
Block = tuple[sympy.Expr, sympy.Expr, sympy.Matrix]  # from a level, to a level, and the rates


@dataclass
class Shown:
    """In a note, each {} stands for one of the formulas after it."""

    blocks: list[Block] = field(default_factory=list)
    notes: list[tuple[str, list[sympy.Basic]]] = field(default_factory=list)

    def say(self, text: str, *formulas: sympy.Basic) -> None:
        self.notes.append((text, list(formulas)))

    def note(self, words: Callable[[str], str], math: Callable[[sympy.Basic], str]) -> str:
        sentences = []
        for text, formulas in self.notes:
            parts = text.split("{}", len(formulas))
            pairs = zip(map(words, parts), [*map(math, formulas), ""], strict=True)
            sentences.append("".join(part for pair in pairs for part in pair))
        return words(" ").join(sentences)


def shown_blocks(blocks: SymbolicBlocks) -> Shown:
    try:
        return bounded(lambda: _chosen(blocks), EFFORT)
    except (ModelError, LimitError) as error:
        return Shown(notes=[("No blocks are shown: " + str(error).partition("\n")[0], [])])


def _chosen(blocks: SymbolicBlocks) -> Shown:
    shown = Shown()
    size = max(len(blocks.labels(blocks.lowest + step)) for step in range(3))
    if size > WIDEST:
        shown.say(f"With {size} phases in a level, the blocks are too large to show.")
        return shown
    if blocks.has_typical:
        _add_regular(blocks, shown)
    else:
        shown.blocks = _numbered(blocks, range(blocks.lowest, blocks.lowest + 3))
        if blocks.highest is None or blocks.highest >= blocks.lowest + 3:
            shown.say("Only the first levels are shown.")
    shown.blocks = [item for item in shown.blocks if 0 < max(item[2].shape) <= 2 * WIDEST]
    levels = {int(a) if a.is_number else blocks.typical for a, _, _ in shown.blocks}
    fixed = {int(b) for a, b, _ in shown.blocks if b.is_number and not a.is_number}
    hidden = {a + jump for a in levels for jump in blocks.every_jump(a) - set(blocks.jumps(a))}
    if hidden - fixed:
        shown.say(f"Jumps of more than {REACH} levels are not shown.")
    if equations := blocks.original.equations():
        shown.say(f"The blocks are written for {', '.join(['{}'] * len(equations))}.", *equations)
    instance = blocks.original.space.instance
    names = [name for place, name in enumerate(instance.names) if place != blocks.place]
    if instance.declared.slotted:
        names = names[:-1]
        shown.say("The blocks hold the probabilities of the transitions in one slot.")
    if order := ["{}"] * len(names) + ["the phase of the clock"] * bool(instance.clocks):
        text = f"Within a level, states are ordered by {', then '.join(order)}."
        shown.say(text, *map(sympy.Symbol, names))
    return shown


def _numbered(blocks: SymbolicBlocks, levels: range, jumps: Iterable[int] = ()) -> list[Block]:
    """The blocks out of these levels; those of `jumps` even if they are zero."""
    return [
        (sympy.Integer(level), sympy.Integer(level + jump), blocks.between(level, level + jump))
        for level in levels
        for jump in sorted({*blocks.jumps(level), *jumps})
        if len(blocks.states(level + jump))
    ]


def _add_regular(blocks: SymbolicBlocks, shown: Shown) -> None:
    """The blocks at a symbolic level, and those of the first and the last levels that differ."""
    k, (low, high) = sympy.Symbol(str(blocks.level)), blocks.regular
    general = {jump: blocks.symbolic(k, jump) for jump in blocks.jumps(blocks.typical)}
    end = min(low, blocks.lowest + 3)
    edge, gaps = _numbered(blocks, range(blocks.lowest, end), general), [range(end, low)]
    if high is not None and blocks.highest is not None:
        begin = max(high + 1, blocks.highest - 1)
        edge += _numbered(blocks, range(begin, blocks.highest + 1), general)
        gaps.append(range(high + 1, begin))
    for a, b, block in edge:
        own = general.get(int(b - a), sympy.zeros(0)).subs(k, a)
        if own.shape != block.shape or not (own - block).expand().is_zero_matrix:
            shown.blocks.append((a, b, block))
    differ = bool(shown.blocks)
    shown.blocks += [(k, k + jump, block) for jump, block in general.items()]
    span = sympy.Ge(k, low) if high is None else sympy.Tuple(low, k, high)
    shown.say("The blocks in {} hold for {}.", k, span)
    if differ:
        shown.say("At the boundary, only the blocks that differ from them are shown.")
    elif edge and not any(gaps):
        shown.say("They hold at the boundary too, between the levels that exist.")
    for gap in filter(None, gaps):
        which = f"Levels {gap[0]} to {gap[-1]} are" if len(gap) > 1 else f"Level {gap[0]} is"
        shown.say(f"{which} left out.")
    tail = blocks.space.tail
    if tail is not None and tail.sketch.reset.any():
        targets = blocks.levels(tail.sketch.chain.states[len(tail.phases) :])
        for level in sorted(set(targets.tolist())):
            shown.blocks.append((k, sympy.Integer(level), blocks.to_fixed(k, level)))


def as_text(blocks: SymbolicBlocks) -> str:
    shown = shown_blocks(blocks)

    def math(formula: sympy.Basic) -> str:
        return " <= ".join(map(spell, formula if isinstance(formula, sympy.Tuple) else [formula]))

    parts = [
        f"Q[{spell(a)}, {spell(b)}] =\n"
        + text_table((), [["", *map(spell, row)] for row in block.tolist()])
        for a, b, block in shown.blocks
    ]
    return "\n\n".join([*parts, shown.note(str, math)])
