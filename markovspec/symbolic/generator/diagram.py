"""The transition diagram of a model, as papers draw it: states as boxes, and rates on the arrows.

Each level is a column, and each phase a row. An infinite model shows its first levels, a gap, and
a general level n between its neighbours. This file lays the diagram out and writes it as TikZ. The
plots draw the same layout with matplotlib.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.errors import LimitError, ModelError
from markovspec.language.latex import notation
from markovspec.language.scope import NamedValue
from markovspec.symbolic.algebra.printing import latex, unused
from markovspec.symbolic.algebra.rational_functions import Field
from markovspec_backends import Array

from .blocks import REACH, SymbolicBlocks
from .transitions import timed_chain

MOST_STATES = 150  # in a picture that can still be read
LONGEST_LABEL = 9  # signs; a longer rate gets a name, which the caption explains
FIRST_LEVELS = 4  # at most, before the general ones
FEW_LEVELS = 8  # a finite model with no more is drawn whole
_GAP_WIDTH = 0.2  # of the levels that are left out, as a share of one level's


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


class _Column(NamedTuple):
    level: int  # whose states and edges are drawn
    formula: sympy.Expr | None = None  # such as n + 1, if it stands for a general level


Rates = dict[tuple[int, int], list[sympy.Expr]]  # by the numbers of two nodes


def diagram_of(blocks: SymbolicBlocks, last: int | None) -> Diagram:
    """With `last`, the levels up to that one; otherwise a general level too, if there is one."""
    columns, validity = _columns(blocks, last)
    drawn = {number: column for number, column in enumerate(columns) if column is not None}
    count = sum(len(blocks.states(column.level)) for column in drawn.values())
    if count > MOST_STATES and validity:
        return diagram_of(blocks, blocks.lowest + FIRST_LEVELS - 1)
    if count > MOST_STATES:
        raise LimitError(
            f"A diagram of {count} states cannot be read; {MOST_STATES} is the most.\n"
            "Pass fewer levels or smaller values, or draw the blocks instead."
        )
    if not count:
        raise ModelError(f'no state has "{blocks.level}" at most {last}.\nPass more levels.')
    states = np.vstack([blocks.states(column.level) for column in drawn.values()])
    nodes, names = _nodes(blocks, drawn, states)
    arrows, long_rates = _arrows(blocks, nodes, _rates_between(blocks, drawn, states))
    caption = [f"A state is $({', '.join(map(notation.symbol, names))})${validity}."]
    caption += [f"${name} = {rate}$" for rate, name in long_rates.items()]
    return Diagram(nodes, arrows, list(map(_heading, columns)), caption)


def _columns(blocks: SymbolicBlocks, last: int | None) -> tuple[list[_Column | None], str]:
    """The columns, with None for a gap; and the words that say where the general level holds."""
    low = blocks.lowest
    high = blocks.highest
    space = blocks.space

    def numbered(first: int, end: int) -> list[_Column | None]:
        return [_Column(level) for level in range(first, end + 1) if high is None or level <= high]

    is_small = high is not None and high - low < FEW_LEVELS
    if last is not None or is_small or not blocks.has_typical:
        if last is None and high is None:
            last = FIRST_LEVELS - 1 + sum(space.instance.start[place] for place in space.open)
        elif last is None:
            last = high
        assert last is not None
        goes_on = high is None or last < high
        return [*numbered(low, last), None] if goes_on else numbered(low, last), ""
    try:
        first, end = blocks.regular
    except ModelError:  # a clock that is not of phase type has no blocks to compare
        tail = space.tail
        if tail is None:
            return _columns(blocks, min(high or 0, low + FIRST_LEVELS + 1))
        first = tail.first_value(max(tail.horizon, tail.settled + 1))
        end = None
    n = sympy.Symbol(str(blocks.level))
    general = [_Column(blocks.typical + step, n + step) for step in (-1, 0, 1)]
    last_of_first = min(max(first, low + 1), low + FIRST_LEVELS - 1)
    columns = [*numbered(low, last_of_first), None, *general, None]
    if high is not None:
        columns += numbered(high - 1, high)
    if end is None:
        return columns, rf", and ${latex(n)} \geq {first + 1}$"
    return columns, rf", and ${first + 1} \leq {latex(n)} \leq {end - 1}$"


def _heading(column: _Column | None) -> str:
    if column is None:
        return ""
    return _value(column.level if column.formula is None else column.formula)


def _nodes(
    blocks: SymbolicBlocks, drawn: dict[int, _Column], states: Array
) -> tuple[list[Node], list[str]]:
    """A node for each of `states`, and the names of the variables in its label."""
    phases = states * (np.arange(states.shape[1]) != blocks.place)
    row_of_phase = np.unique(phases, axis=0, return_inverse=True)[1].ravel().tolist()
    nodes: list[Node] = []
    for number, column in drawn.items():
        for place, values in enumerate(blocks.labels(column.level)):
            shown = dict[str, object](values)
            if column.formula is not None:
                shown[str(blocks.level)] = column.formula
            # If the level is no single variable, phases cannot be matched across the levels.
            row = place if blocks.place is None else row_of_phase[len(nodes)]
            nodes.append(Node(number, row, ", ".join(map(_value, shown.values()))))
    return nodes, list(shown)


def _rates_between(blocks: SymbolicBlocks, drawn: dict[int, _Column], states: Array) -> Rates:
    """The rates of all moves from one node to another."""
    node_of = {state: number for number, state in enumerate(map(tuple, states.tolist()))}
    rates: Rates = defaultdict(list)
    for column in drawn.values():
        for source, target, rate in _moves(blocks, column):
            if target in node_of and target != source:
                rates[node_of[source], node_of[target]].append(rate)
    return rates


def _moves(
    blocks: SymbolicBlocks, column: _Column
) -> Iterator[tuple[tuple[int, ...], tuple[int, ...], sympy.Expr]]:
    """The source, the target and the rate of each move out of a column's states.

    A clock that is not of phase type has no rate, and shows the name of its rule instead.
    """
    states = blocks.states(column.level)
    if not len(states):
        return
    level = None
    if column.formula is not None and blocks.place is not None:
        level = blocks.place, column.formula
    cut = TruncationSettings(negligible=0, most=4 * REACH)  # batches across the whole picture
    chain = timed_chain(blocks.setting, states, cut, level)
    graph = chain.graph
    points = list(map(tuple, chain.states.tolist()))
    for edge in np.flatnonzero(~chain.lossy).tolist():
        rule = blocks.setting.rules[chain.rule[edge]]
        rate = graph.rate[edge]
        if rule.after is not None:
            rate *= sympy.Symbol(rule.name)
        yield points[graph.source[edge]], points[graph.target[edge]], rate


def _arrows(
    blocks: SymbolicBlocks, nodes: list[Node], rates: Rates
) -> tuple[list[Arrow], dict[str, str]]:
    """An arrow for each pair of nodes with a move; and the name of each rate that is too long."""
    taken = {*blocks.instance.model.parameters, *blocks.instance.names}
    letter = notation.symbol(unused("q r a x", taken))
    arrows = []
    long_rates: dict[str, str] = {}
    for (source, target), parts in rates.items():
        across = nodes[target].column - nodes[source].column
        up = nodes[target].row - nodes[source].row
        passes_a_node = math.gcd(across, up) > 1
        if passes_a_node and not across:  # it must swing clear of the wide boxes in between
            bend = 70 if abs(up) == 2 else 50
        else:
            bend = 25 if passes_a_node or (target, source) in rates else 0
        # Diagonals and wide arcs cross others in their middles, so their labels stand before.
        crosses = (across and up and not bend) or bend > 25
        label = _rate(sympy.Add(*parts), blocks.setting.point)
        if _width(label) > LONGEST_LABEL:
            label = long_rates.setdefault(label, f"{letter}_{{{len(long_rates) + 1}}}")
        arrows.append(Arrow(source, target, label, bend, 0.36 if crosses else 0.5))
    return arrows, long_rates


def _value(value: object) -> str:
    return notation.symbol(value.name) if isinstance(value, NamedValue) else latex(sympy.S(value))


def _width(label: str) -> int:
    """About the number of signs that a formula shows."""
    return len(re.sub(r"\\left|\\right|[{}^_ ]|(?<=\\)[a-zA-Z]+", "", label))


def _rate(rate: sympy.Expr, point: dict[sympy.Symbol, sympy.Expr]) -> str:
    """A rate as LaTeX: factored if that is shorter, and with four digits for a fraction."""
    rate = min(Field([rate], 1, point)(rate).formula(), rate, key=sympy.count_ops)
    exponents = {power.exp for power in rate.atoms(sympy.Pow)}
    fractions = {number for number in rate.atoms(sympy.Rational) if not number.is_Integer}
    decimals = {number: sympy.Float(f"{float(number):.4g}", 4) for number in fractions - exponents}
    return latex(rate.xreplace(decimals))


def as_tikz(diagram: Diagram) -> str:
    """A tikzpicture that needs no TikZ library."""
    middle_row = max(node.row for node in diagram.nodes) / 2
    # In centimetres: room for an arrow with its label, and for the widest state.
    column_width = 2.4 + 0.12 * max(_width(node.label) for node in diagram.nodes)
    places = spaced(diagram.columns)
    lines = [
        rf"\begin{{tikzpicture}}[x={column_width:.1f}cm, y=1.7cm, >=stealth,",
        r"    state/.style={draw, rounded corners, font=\small},",
        r"    rate/.style={fill=white, inner sep=1pt, font=\scriptsize}]",
    ]
    for number, node in enumerate(diagram.nodes):
        position = f"({places[node.column]:g}, {node.row})"
        lines.append(rf"  \node[state] (s{number}) at {position} {{${node.label}$}};")
    for place, heading in zip(places, diagram.columns, strict=True):
        if not heading:
            lines.append(rf"  \node at ({place:g}, {middle_row:g}) {{$\cdots$}};")
    for arrow in diagram.arrows:
        way = f"to[bend right={arrow.bend}]" if arrow.bend else "--"
        label = f"node[rate, pos={arrow.share}] {{${arrow.label}$}}"
        lines.append(rf"  \draw[->] (s{arrow.source}) {way} {label} (s{arrow.target});")
    caption = r"  \node[below, align=center, font=\small] at (current bounding box.south) {"
    caption += " \\\\\n    ".join(diagram.caption) + "};"
    return "\n".join([*lines, caption, r"\end{tikzpicture}"])


def spaced(columns: list[str]) -> list[float]:
    """The horizontal place of each column, given their headings. A gap takes less room."""
    widths = [1 if heading else _GAP_WIDTH for heading in columns]
    return [round(sum(widths[:number]) + (width - 1) / 2, 2) for number, width in enumerate(widths)]
