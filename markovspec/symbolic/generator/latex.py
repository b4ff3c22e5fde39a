"""A generator as LaTeX for a paper: the rules, the blocks Q_{k,l} and the balance equations.

Q_{k,l} is the matrix of the rates from the states of level k to those of level l. Each block is set
to fit the width of a page: as a matrix, as a matrix in small type, or as a list of its entries.
"""

from __future__ import annotations

import re

import sympy

from markovspec.language.latex import notation, typesetting
from markovspec.language.latex.typesetting import INDENT, LINE, table_width, width
from markovspec.symbolic.algebra.printing import latex, unused

from .blocks import SymbolicBlocks
from .selection import Block, select_blocks

_NAME_WIDTH = 60  # points, for "Q_{k,l} =" and the brackets
_SMALL_TYPE = 0.82  # the width of a smallmatrix's entries, as a share of their usual one
_SMALL_GAP = 4  # points, between its columns


def as_latex(blocks: SymbolicBlocks) -> str:
    """A fragment for a paper. It needs the packages amsmath and amssymb."""
    source = blocks.original.defaults
    selection = select_blocks(blocks)
    matrix = "transition matrix" if blocks.in_slots else "generator"
    level = notation.latex(blocks.level)
    title = " ".join(source.title.split())
    parts = [
        title and rf"\noindent{{}}{typesetting.prose(title)}",
        typesetting.rules_display(source),
        f"With ${level}$ as the level, the structure of the {matrix} $Q$ is: {blocks.kind}.",
        " ".join(
            note.spelled(typesetting.prose, lambda formula: f"${_formula(formula)}$")
            for note in selection.notes
        ),
        *map(_display, selection.blocks),
    ]
    if blocks.in_slots:
        parts.append(
            r"The balance equations are $\sum_k \pi_k Q_{k,l} = \pi_l$ for each level $l$."
        )
    elif source.rule_names and not source.clock_laws:
        taken = set(map(notation.symbol, [*source.names, *source.parameters]))
        pi = unused(r"\pi P \mathcal{P}", taken)
        parts.append(
            rf"The balance equations are $\sum_k {pi}_k Q_{{k,l}} = 0$ for each level $l$. State "
            rf"by state, with $[\,\cdot\,]$ for an indicator and ${pi} = 0$ outside the state "
            "space:"
        )
        parts.append(typesetting.balance_equation(source, pi))
    return "\n".join(filter(None, parts)) + "\n"


def for_notebook(blocks: SymbolicBlocks) -> str:
    """The structure, the blocks and the notes on them, as one formula for MathJax."""
    selection = select_blocks(blocks)
    head = notation.escape(f"{blocks.kind}, with level ") + notation.latex(blocks.level)
    notes = [note.spelled(notation.escape, _formula) for note in selection.notes]
    body = r" \\ ".join([head, *map(_matrix, selection.blocks), *notes])
    return rf"$\displaystyle \begin{{array}}{{l}} {body} \end{{array}}$"


def _formula(formula: sympy.Basic) -> str:
    """A formula; a tuple (a, k, b) stands for a <= k <= b."""
    return r" \le ".join(map(latex, formula if isinstance(formula, sympy.Tuple) else [formula]))


def _name(block: Block) -> str:
    return f"Q_{{{latex(block.source)},{latex(block.target)}}}"


def _matrix(block: Block, small: bool = False) -> str:
    body = r" \\ ".join(" & ".join(map(latex, row)) for row in block.rates.tolist())
    if block.rates.shape == (1, 1):
        return f"{_name(block)} = {body}"
    if small:
        matrix = rf"\begin{{smallmatrix}}{body}\end{{smallmatrix}}"
    else:
        matrix = rf"\begin{{array}}{{{'c' * block.rates.cols}}}{body}\end{{array}}"
    return rf"{_name(block)} = \left({matrix}\right)"


def _display(block: Block) -> str:
    """A matrix, in small type if need be; failing that, its entries one by one."""
    rows = [list(map(latex, row)) for row in block.rates.tolist()]
    if table_width(rows) + _NAME_WIDTH <= LINE:
        return f"\\[\n{_matrix(block)}\n\\]"
    # In small type there is no space around a plus or minus sign, so it counts as a letter.
    tight = [[re.sub("[-+]", "x", entry) for entry in row] for row in rows]
    if _SMALL_TYPE * table_width(tight, _SMALL_GAP) + _NAME_WIDTH <= LINE:
        return f"\\[\n{_matrix(block, small=True)}\n\\]"
    pieces = []
    for (row, column), entry in sorted(block.rates.todok().items()):
        terms = _breakable(entry)
        terms[0] = f"q_{{{row + 1},{column + 1}}} = {terms[0]}"
        terms[-1] += r",\quad"
        pieces += terms
    if pieces:
        pieces[-1] = pieces[-1].removesuffix(r",\quad")
    size = rf"{block.rates.rows} \times {block.rates.cols}"
    head = rf"{_name(block)} = (q_{{i,j}}) \text{{ is }} {size} \text{{, and zero except for}}"
    lines = typesetting.packed(pieces, LINE - INDENT)
    return typesetting.aligned([f"&{head}", *(rf"&\quad {line}" for line in lines)])


def _breakable(entry: sympy.Expr) -> list[str]:
    """An entry as one piece; or, if it would not fit on a line with its name, term by term."""
    whole = latex(entry)
    if width(whole) <= LINE - 80:
        return [whole]
    first, *others = map(latex, sympy.Add.make_args(entry))
    return [first, *("{}" + (term if term.startswith("-") else f"+ {term}") for term in others)]
