"""The transition diagram: the first levels and a general one, with formulas on the arrows."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import sympy

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.errors import LimitError, ModelError
from markovspec.language import notation
from markovspec.language.declaration import NamedValue
from markovspec.symbolic.algebra.printing import latex, unused
from markovspec.symbolic.algebra.rational_functions import Field

from .blocks import REACH, SymbolicBlocks
from .transitions import timed_chain

MOST_STATES = 150
LONGEST_LABEL = 9  # signs; a longer rate gets a name
FIRST_LEVELS = 4  # at most, before the general ones


class Node(NamedTuple):
    column: int
    row: int
    label: str  # all labels are LaTeX for math mode


class Arrow(NamedTuple):
    source: int
    target: int
    label: str
    bend: int  # in degrees to the right, if one comes back or a node is in its way
    share: float  # of its length, at which the label stands


class Diagram(NamedTuple):
    nodes: list[Node]
    arrows: list[Arrow]
    columns: list[str]  # the level of each; empty where levels are left out
    caption: list[str]  # lines of text, with formulas between dollar signs


def diagram_of(blocks: SymbolicBlocks, last: int | None) -> Diagram:
    """With `last`, the levels up to that one; otherwise a general level too, if there is one."""
    columns, validity = _columns(blocks, last)
    levels = {k: blocks.states(own[0]) for k, own in enumerate(columns) if own}
    if (count := sum(map(len, levels.values()))) > MOST_STATES:
        if validity:
            return diagram_of(blocks, blocks.lowest + 3)
        raise LimitError(
            f"A diagram of {count} states cannot be read; {MOST_STATES} is the most.\n"
            "Pass fewer levels or smaller values, or draw the blocks instead."
        )
    if not count:
        raise ModelError(f'no state has "{blocks.level}" at most {last}.\nPass more levels.')
    states, nodes = np.vstack(list(levels.values())), list[Node]()
    phases = states * (np.arange(states.shape[1]) != blocks.place)
    rows = iter(np.unique(phases, axis=0, return_inverse=True)[1].ravel().tolist())
    labels: dict[tuple[int, int], list[sympy.Expr]] = defaultdict(list)
    number = {state: k for k, state in enumerate(map(tuple, states.tolist()))}
    for column, own in levels.items():
        level, symbol = columns[column] or (0, None)
        for source, state, rate in _moves(blocks, own, symbol) if len(own) else ():
            if state in number and number[state] != len(nodes) + source:
                labels[len(nodes) + source, number[state]].append(rate)
        for place, values in enumerate(blocks.labels(level)):
            shown = {**values, str(blocks.level): symbol} if symbol is not None else values
            text, names = ", ".join(map(_value, shown.values())), list(shown)
            nodes.append(Node(column, place if blocks.place is None else next(rows), text))
    arrows, named = [], dict[str, str]()
    letter = unused("q r a x", {*blocks.setting.declared.parameters, *blocks.instance.names})
    for (i, j), rates in labels.items():
        across, up = nodes[j].column - nodes[i].column, nodes[j].row - nodes[i].row
        bend = 25 * ((j, i) in labels or math.gcd(across, up) > 1)
        bend = 70 if abs(up) == 2 and not across else 50 if abs(up) > 2 and not across else bend
        share = 0.36 if (across and up and not bend) or bend > 25 else 0.5  # clear of crossings
        if _width(label := _rate(sympy.Add(*rates), blocks.setting.point)) > LONGEST_LABEL:
            label = named.setdefault(label, f"{notation.symbol(letter)}_{{{len(named) + 1}}}")
        arrows.append(Arrow(i, j, label, bend, share))
    caption = [f"A state is $({', '.join(map(notation.symbol, names))})${validity}."]
    caption += [f"${name} = {label}$" for label, name in named.items()]
    heads = ["" if own is None else _value(own[0] if own[1] is None else own[1]) for own in columns]
    return Diagram(nodes, arrows, heads, caption)


Column = tuple[int, sympy.Expr | None] | None  # a level, and the formula that it stands for


def _columns(blocks: SymbolicBlocks, last: int | None) -> tuple[list[Column], str]:
    """The columns, and the words that say where the general level holds."""
    low, high, space = blocks.lowest, blocks.highest, blocks.space

    def plain(first: int, end: int) -> list[Column]:
        return [
            (level, None) for level in range(first, min(end, end if high is None else high) + 1)
        ]

    if last is not None or not blocks.has_typical or (high is not None and high - low < 8):
        usual = 3 + sum(space.instance.start[place] for place in space.open)
        top = last if last is not None else usual if high is None else high
        return plain(low, top) + [None] * (high is None or top < high), ""
    n, tail = sympy.Symbol(str(blocks.level)), space.tail
    try:
        first, end = blocks.regular
    except ModelError:  # a clock that is not of phase type has no blocks to compare
        if tail is None:
            return _columns(blocks, min(high or 0, low + 5))
        first, end = tail.first_value(max(tail.horizon, tail.settled + 1)), None
    general: list[Column] = [(blocks.typical + step, n + step) for step in (-1, 0, 1)]
    columns = [*plain(low, min(max(first, low + 1), low + FIRST_LEVELS - 1)), None, *general, None]
    if high is not None:
        columns += plain(high - 1, high)
    if end is None:
        return columns, rf", and ${latex(n)} \geq {first + 1}$"
    return columns, rf", and ${first + 1} \leq {latex(n)} \leq {end - 1}$"


def _moves(
    blocks: SymbolicBlocks, states: np.ndarray, symbol: sympy.Expr | None
) -> list[tuple[int, tuple[int, ...], sympy.Expr]]:
    """The row of the source, the target and the rate. A general clock shows its rule's name."""
    level = None if symbol is None or blocks.place is None else (blocks.place, symbol)
    chain = timed_chain(blocks.setting, states, TruncationSettings(0, 4 * REACH), level)
    graph, moves = chain.graph, []
    for edge in np.flatnonzero(~chain.lossy).tolist():
        rule, rate = blocks.setting.rules[chain.rule[edge]], graph.rate[edge]
        rate = rate if rule.after is None else rate * sympy.Symbol(rule.name)
        moves.append(
            (int(graph.source[edge]), tuple(chain.states[graph.target[edge]].tolist()), rate)
        )
    return moves


def _value(value: object) -> str:
    return notation.symbol(value.name) if isinstance(value, NamedValue) else latex(sympy.S(value))


def _width(label: str) -> int:
    """About the number of signs that a formula shows."""
    return len(re.sub(r"\\left|\\right|[{}^_ ]|(?<=\\)[a-zA-Z]+", "", label))


def _rate(rate: sympy.Expr, point: dict[Any, Any]) -> str:
    """Factored if that is shorter, and with decimals for fractions."""
    rate = min(Field([rate], 1, point)(rate).formula(), rate, key=sympy.count_ops)
    exponents = {power.exp for power in rate.atoms(sympy.Pow)}
    fractions = {x for x in rate.atoms(sympy.Rational) if not x.is_Integer} - exponents
    return latex(rate.xreplace({x: sympy.Float(f"{float(x):.4g}", 4) for x in fractions}))


def as_tikz(diagram: Diagram) -> str:
    """A tikzpicture that needs no TikZ library."""
    nodes, middle = diagram.nodes, max(node.row for node in diagram.nodes) / 2
    width = 2.4 + 0.12 * max(_width(node.label) for node in nodes)
    places = spaced(diagram.columns)
    lines = [
        rf"\begin{{tikzpicture}}[x={width:.1f}cm, y=1.7cm, >=stealth,",
        r"    state/.style={draw, rounded corners, font=\small},",
        r"    rate/.style={fill=white, inner sep=1pt, font=\scriptsize}]",
    ]
    for k, node in enumerate(nodes):
        lines.append(
            rf"  \node[state] (s{k}) at ({places[node.column]:g}, {node.row}) {{${node.label}$}};"
        )
    for place, head in zip(places, diagram.columns, strict=True):
        lines += [rf"  \node at ({place:g}, {middle:g}) {{$\cdots$}};"] * (not head)
    for i, j, label, bend, share in diagram.arrows:
        way = f"to[bend right={bend}]" if bend else "--"
        lines.append(rf"  \draw[->] (s{i}) {way} node[rate, pos={share}] {{${label}$}} (s{j});")
    caption = r"  \node[below, align=center, font=\small] at (current bounding box.south) {"
    caption += " \\\\\n    ".join(diagram.caption) + "};"
    return "\n".join([*lines, caption, r"\end{tikzpicture}"])


def spaced(columns: list[str]) -> list[float]:
    """Where the columns stand. A gap takes less room than a level."""
    widths = [1 if head else 0.2 for head in columns]
    return [round(sum(widths[:k]) + (width - 1) / 2, 2) for k, width in enumerate(widths)]
