"""A generator as text and as LaTeX: its blocks, and the balance equations of its rules."""

from __future__ import annotations

from collections.abc import Iterator

import sympy

from .._display import text_table
from ..errors import LimitError, ModelError
from ..language import notation, tree
from ..language.declaration import Declaration, Rule
from ..language.tree import Expr
from .blocks import Blocks

WIDEST = 8  # phases in a block that still fits a page


def shown_blocks(blocks: Blocks) -> tuple[list[tuple[str, str, sympy.Matrix]], str]:
    """The blocks worth showing, each with its two levels; and a note on them."""
    try:
        lowest = blocks.lowest
        if (size := max(len(blocks.labels(lowest + step)) for step in range(3))) > WIDEST:
            return [], f"With {size} phases in a level, the blocks are too large to show."
        found, boundary, note = [], lowest + 3, "Only the first levels are shown."
        try:
            k = sympy.Symbol(str(blocks.level))
            (low, high), jumps = blocks.regular, blocks.jumps(blocks.typical)
            found = [
                (str(k), f"{k}{jump:+d}" if jump else str(k), blocks.symbolic(k, jump))
                for jump in jumps
            ]
            boundary = min(low, lowest + 2)
            note = f"The blocks in {k} hold for {k} from {low}" + (
                " on." if high is None else f" to {high}."
            )
            note += f" Those of levels {boundary} to {low - 1} are not shown." * (low > boundary)
            note += " Jumps of more than 3 levels are not shown." * (max(map(abs, jumps)) == 3)
            tail = blocks.space.tail
            fixed = (
                tail.sketch.chain.states[len(tail.phases) :]
                if tail and tail.sketch.reset.any()
                else []
            )
            for level in sorted(set(blocks.levels(fixed).tolist())) if len(fixed) else ():
                found.append((str(k), str(level), blocks.to_fixed(k, level)))
        except ModelError:
            pass  # no block has a formula in the level
        first = [
            (str(level), str(level + jump), blocks.between(level, level + jump))
            for level in range(lowest, boundary)
            for jump in blocks.jumps(level)
        ]
        return [item for item in first + found if 0 < max(item[2].shape) <= 2 * WIDEST], note
    except (ModelError, LimitError) as error:
        return [], "No blocks are shown: " + str(error).partition("\n")[0]


def _order(blocks: Blocks) -> str:
    others = [name for place, name in enumerate(blocks.instance.names) if place != blocks.place]
    others += ["the phase of the clock"] * bool(blocks.instance.clocks)
    return f" Within a level, states are ordered by {', then '.join(others)}." if others else ""


def _fixed(blocks: Blocks) -> str:
    pairs = ", ".join(f"{e.lhs} = {e.rhs}" for e in blocks.setting.equations())
    return f" They are written for {pairs}." if pairs else ""


def as_text(blocks: Blocks) -> str:
    found, note = shown_blocks(blocks)
    parts = [f"Q[{a}, {b}] =\n" + _indented(block) for a, b, block in found]
    return "\n\n".join([*parts, note + (_fixed(blocks) + _order(blocks)) * bool(found)])


def _indented(block: sympy.Matrix) -> str:
    return text_table((), [["", *map(str, row)] for row in block.tolist()])


def _math(expr: sympy.Expr) -> str:
    return str(
        sympy.latex(expr, symbol_names={s: notation.symbol(s.name) for s in expr.free_symbols})
    )


def _matrix(block: sympy.Matrix) -> str:
    rows = r" \\ ".join(" & ".join(map(_math, row)) for row in block.tolist())
    wide = sum(max(len(str(entry)) for entry in block.col(j)) + 2 for j in range(block.cols)) > 75
    return (
        rf"\left(\begin{{smallmatrix}}{rows}\end{{smallmatrix}}\right)"
        if wide
        else rf"\left(\begin{{array}}{{{'c' * block.cols}}}{rows}\end{{array}}\right)"
    )


def block_lines(blocks: Blocks) -> tuple[list[str], str]:
    found, note = shown_blocks(blocks)
    name = str(blocks.level)

    def level(text: str) -> str:
        return notation.symbol(name) + text[len(name) :] if text.startswith(name) else text

    lines = [rf"Q_{{{level(a)},{level(b)}}} = {_matrix(block)}" for a, b, block in found]
    return lines, note + (_fixed(blocks) + _order(blocks)) * bool(found)


def _shifts(rule: Rule, names: list[str]) -> dict[str, Expr] | None:
    """For each variable, its value before the jump in terms of those after; if that is a shift."""
    before = {}
    for name, value in rule.do:
        step, rest = tree.split(value, "add", set(names))
        if rest != tree.name(name):
            return None
        before[name] = Expr("add", rest, step.args[0] if step.op == "neg" else tree.negate(step))
    return before


def _rate(rule: Rule, state: dict[str, Expr], *tests: Expr) -> str:
    conditions = [c for c in (rule.when.substitute(state), *tests) if c != tree.TRUE]
    rate = rule.rate.substitute(state)
    text = (
        rf"\left({notation.latex(rate)}\right)"
        if rate.op in ("add", "neg", "if")
        else notation.latex(rate)
    )
    return text + (rf"\,[{notation.latex(tree.join('and', conditions))}]" if conditions else "")


def _sums(rule: Rule, state: dict[str, Expr]) -> str:
    ends = [
        [notation.latex(end.substitute(state)) for end in index.ends] + [r"\infty"]
        for index in rule.each
    ]
    return "".join(
        rf"\sum_{{{notation.symbol(i.name)}={e[0]}}}^{{{e[1]}}} "
        for i, e in zip(rule.each, ends, strict=True)
    )


def balance_lines(declared: Declaration) -> Iterator[str]:
    """The global balance equation of a state: a line for the flow out and in by each rule."""
    names = declared.names

    def probability(state: dict[str, Expr]) -> str:
        return rf"\pi({', '.join(notation.latex(state.get(n, tree.name(n))) for n in names)})"

    outflows = [_sums(rule, {}) + _rate(rule, {}) for rule in declared.rules]
    yield (
        rf"&{probability({})} \Bigl("
        + r" \\ &\qquad + ".join(
            " + ".join(outflows[i : i + 2]) for i in range(0, len(outflows), 2)
        )
        + r"\Bigr)"
    )
    for number, rule in enumerate(declared.rules):
        before, origin, tests = _shifts(rule, names), "", []
        if before is None:
            before = {name: tree.name(name + "′") for name, _ in rule.do}
            origin = rf"\sum_{{{', '.join(notation.latex(old) for old in before.values())}}} "
            tests = [
                Expr("eq", tree.name(name), value.substitute(before)) for name, value in rule.do
            ]
        yield rf"&\quad {'+' if number else '='} {origin}{_sums(rule, before)}{probability(before)}\, {_rate(rule, before, *tests)}"


def as_latex(blocks: Blocks) -> str:
    """A fragment for a paper. It needs the packages amsmath and amssymb."""
    declared, (lines, note) = blocks.setting.declared, block_lines(blocks)
    level = notation.latex(blocks.level)
    parts = [
        f"${notation.escape(declared.title)}$" if declared.title else "",
        f"\\[\n{notation.rules_table(declared)}\n\\]",
        f"With ${level}$ as the level, the structure of the generator $Q$ is: {blocks.kind}.",
        *(f"\\[\n{line}\n\\]" for line in lines),
        "\n".join(
            f"${notation.escape(word)}$"
            if not word.strip(".,").isalnum() or not word.isascii()
            else word
            for word in note.split()
        ).replace("\n", " "),
    ]
    if not blocks.instance.clocks and declared.rules:
        body = " \\\\\n".join(balance_lines(declared))
        parts += [
            r"The balance equations are $\sum_k \pi_k Q_{k,l} = 0$ for each level $l$. State by state, "
            r"with $[\,\cdot\,]$ for an indicator and $\pi = 0$ outside the state space:",
            f"\\begin{{align*}}\n{body}\n\\end{{align*}}",
        ]
    return "\n".join(filter(None, parts)) + "\n"
