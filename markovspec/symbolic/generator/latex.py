"""A generator as LaTeX: its rules, its blocks and its balance equations, within a page's width."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import sympy

from markovspec.language import notation
from markovspec.language.declaration import Declaration, Rule
from markovspec.language.expressions import Expr, evaluate, tree
from markovspec.symbolic.algebra.printing import latex, unused

from .blocks import SymbolicBlocks
from .text import Block, shown_blocks

LINE = 335  # points: a little less than the text of a plain article has
_POINTS = [  # the rough width of each kind of token, at a size of 10 points
    (r"\\(?:left|right|text|mathit|mathbf|frac|Big[lr]|[be][a-z]+\{cases\})(?![a-z])|[{}&]", 0.0),
    (r"\\[,;]", 2.5),
    (r"\\(?:le|ge|ne|to|quad)(?![a-z])|[<>=]", 13.5),
    (r"\\sum", 18.0),
    (r"\\(?:min|max|exp|log|qquad)", 19.0),
    (r"\\cdot|[-+]", 12.3),
    (r"[_^](?:\{[^{}]*\}|.)", 4.6),
    (r"[(),\[\]|]", 4.2),
    (r" ", 0.3),
    (r"\\[a-zA-Z]+|.", 5.8),
]
_TOKEN = re.compile("|".join(f"({pattern})" for pattern, _ in _POINTS))


def _width(text: str) -> float:
    return sum(_POINTS[(token.lastindex or 1) - 1][1] for token in _TOKEN.finditer(text))


def _packed(parts: list[str], room: float) -> list[str]:
    """The parts, in order, in as few lines as hold them."""
    lines = parts[:1]
    for part in parts[1:]:
        if _width(lines[-1] + part) > room:
            lines.append("")
        lines[-1] += " " + part
    return lines


def _aligned(lines: list[str]) -> str:
    body = " \\\\\n".join(lines)
    return f"{{\\allowdisplaybreaks\\begin{{align*}}\n{body}\n\\end{{align*}}}}%"


def _prose(text: str) -> str:
    """Text that LaTeX can break into lines."""
    plain = re.compile(r"[A-Za-z0-9.,:;()/\[\]-]*")
    return " ".join(w if plain.fullmatch(w) else f"${notation.escape(w)}$" for w in text.split(" "))


def _math(formula: sympy.Basic) -> str:
    return r" \le ".join(map(latex, formula if isinstance(formula, sympy.Tuple) else [formula]))


def _table_width(rows: list[list[str]], gap: float) -> float:
    return sum(max(map(_width, column)) + gap for column in zip(*rows, strict=True))


def _name(block: Block) -> str:
    return f"Q_{{{latex(block[0])},{latex(block[1])}}}"


def _matrix(block: Block, small: bool = False) -> str:
    body = r" \\ ".join(" & ".join(map(latex, row)) for row in block[2].tolist())
    if block[2].shape == (1, 1):
        return f"{_name(block)} = {body}"
    begin, end = f"{{array}}{{{'c' * block[2].cols}}}", "{array}"
    begin, end = ("{smallmatrix}",) * 2 if small else (begin, end)
    return rf"{_name(block)} = \left(\begin{begin}{body}\end{end}\right)"


def _display(block: Block) -> str:
    """A matrix, in small type if need be; failing that, its entries one by one."""
    rows = [list(map(latex, row)) for row in block[2].tolist()]
    small = [[re.sub("[-+]", "x", entry) for entry in row] for row in rows]
    if _table_width(rows, 10) + 60 <= LINE or 0.82 * _table_width(small, 4) + 60 <= LINE:
        return f"\\[\n{_matrix(block, small=_table_width(rows, 10) + 60 > LINE)}\n\\]"
    entries = []
    for (i, j), entry in sorted(block[2].todok().items()):
        parts = [latex(entry)]
        if _width(parts[0]) > LINE - 80:
            terms = map(latex, sympy.Add.make_args(entry))
            parts = [term if term.startswith("-") else f"+ {term}" for term in terms]
            parts = [parts[0].removeprefix("+ "), *(f"{{}}{part}" for part in parts[1:])]
        parts[0] = f"q_{{{i + 1},{j + 1}}} = {parts[0]}"
        entries += [*parts[:-1], parts[-1] + r",\quad"]
    size = rf"{len(rows)} \times {block[2].cols}"
    head = rf"{_name(block)} = (q_{{i,j}}) \text{{ is }} {size} \text{{, and zero except for}}"
    entries[-1:] = [entry.removesuffix(r",\quad") for entry in entries[-1:]]
    return _aligned([f"&{head}", *(rf"&\quad {line}" for line in _packed(entries, LINE - 35))])


def _rules(declared: Declaration) -> str:
    """The table of the rules; or, if that is too wide, a paragraph for each."""
    rows = [notation.rule_cells(rule) for rule in declared.rules]
    if _table_width(rows, 10) <= LINE:
        return f"\\[\n{notation.rules_table(declared)}\n\\]"
    items = []
    for rule, (name, guard, timing, effects) in zip(declared.rules, rows, strict=True):
        parts = [f"for ${guard}$"] * bool(guard) + [
            ("with probability " if rule.slotted else "at rate ") * (rule.after is None)
            + f"${timing}$"
        ]
        items.append(rf"\item ${name}$: {', '.join(parts + [f'${effects}$'] * bool(effects))}.")
    return "\n".join([r"\begin{itemize}\raggedright", *items, r"\end{itemize}"])


def _shifts(rule: Rule, names: list[str]) -> dict[str, Expr] | None:
    """For each variable, its value before the jump in terms of those after; if that is a shift."""
    before = {}
    for name, value in rule.do:
        step, rest = tree.split(value, "add", set(names))
        if rest != tree.name(name):
            return None
        before[name] = Expr("add", rest, step.args[0] if step.op == "neg" else tree.negate(step))
    return before


def _moved(expr: Expr, state: dict[str, Expr]) -> Expr:
    """`expr` in another state, with the numbers in each sum added up."""
    if expr.names.isdisjoint(state) or not expr.args:
        return expr.substitute(state)
    expr = expr.with_args([_moved(arg, state) for arg in expr.args])
    if expr.op != "add":
        return expr
    terms = [term for arg in expr.args for term in (arg.args if arg.op == "add" else [arg])]
    total = sum(evaluate(term) for term in terms if _is_number(term))
    number = tree.num(total) if total > 0 else tree.negate(tree.num(-total))
    return tree.join("add", [t for t in terms if not _is_number(t)] + [number] * bool(total))


def _is_number(term: Expr) -> bool:
    return (term.args[0] if term.op == "neg" else term).op == "num"


def _flow(rule: Rule, state: dict[str, Expr], front: str, tests: list[Expr]) -> list[str]:
    """The factors of a rule's flow out of a state, with `front` inside its sums."""
    sums = ""
    for index in rule.each:
        ends = [notation.latex(_moved(end, state)) for end in index.ends] + [r"\infty"]
        sums += rf"\sum_{{{notation.symbol(index.name)}={ends[0]}}}^{{{ends[1]}}} "
    rate = _moved(rule.rate, state)
    factors = rate.args if rate.op == "mul" else [rate]
    parts = [notation.latex(Expr("mul", factor)) for factor in factors]
    parts[1:] = [(r"\cdot " if re.match(r"\d|\\frac", x) else r"\, ") + x for x in parts[1:]]
    tests = [*tree.parts(_moved(rule.when, state), "and"), *tests]
    marks = [rf"\,[{notation.latex(test)}]" for test in tests if test != tree.TRUE]
    return [sums + front + parts[0], *parts[1:], *marks]


def _balance_lines(declared: Declaration, pi: str) -> Iterator[str]:
    """The global balance equation of a state: the flow out, and the flow in by each rule."""
    names = declared.names
    primed = {name: tree.name(f"{name}′") for name in names}

    def probability(state: dict[str, Expr]) -> str:
        return rf"{pi}({', '.join(notation.latex(state.get(n, tree.name(n))) for n in names)})"

    def with_primes(text: str) -> str:
        for name, old in primed.items():
            text = text.replace(notation.latex(old), f"{{{notation.symbol(name)}'}}")
        return text

    outflows = ["+ " + "".join(_flow(rule, {}, "", [])) for rule in declared.rules]
    outflows[0] = rf"{probability({})} \Bigl({outflows[0][2:]}"
    outflows[-1] += r"\Bigr)"
    for number, line in enumerate(_packed(outflows, LINE - 35)):
        yield "&" + r"\qquad " * bool(number) + line
    for number, rule in enumerate(declared.rules):
        before, origin, tests = _shifts(rule, names), "", []
        if before is None:
            before = {name: primed[name] for name in names if name in dict(rule.do)}
            origin = rf"\sum_{{{', '.join(map(notation.latex, before.values()))}}} "
            tests = [Expr("eq", tree.name(n), value.substitute(before)) for n, value in rule.do]
        factors = _flow(rule, before, probability(before) + r"\, ", tests)
        factors[0] = f"{'+' if number else '='} {origin}{factors[0]}"
        for count, line in enumerate(_packed(list(map(with_primes, factors)), LINE - 45)):
            yield (r"&\qquad \times " if count else r"&\quad {}") + line.removeprefix(r" \cdot")


def as_latex(blocks: SymbolicBlocks) -> str:
    """A fragment for a paper. It needs the packages amsmath and amssymb."""
    declared, shown = blocks.original.defaults, shown_blocks(blocks)
    matrix = "transition matrix" if declared.slotted else "generator"
    level, title = notation.latex(blocks.level), " ".join(declared.title.split())
    parts = [
        rf"\noindent{{}}{_prose(title)}" if title else "",
        _rules(declared) if declared.rules else "",
        f"With ${level}$ as the level, the structure of the {matrix} $Q$ is: {blocks.kind}.",
        shown.note(_prose, lambda formula: f"${_math(formula)}$"),
        *map(_display, shown.blocks),
    ]
    if declared.slotted:
        parts.append(
            r"The balance equations are $\sum_k \pi_k Q_{k,l} = \pi_l$ for each level $l$."
        )
    elif not declared.clock_names and declared.rules:
        taken = set(map(notation.symbol, [*declared.names, *declared.parameters]))
        pi = unused(r"\pi P \mathcal{P}", taken)
        parts += [
            rf"The balance equations are $\sum_k {pi}_k Q_{{k,l}} = 0$ for each level $l$. State "
            rf"by state, with $[\,\cdot\,]$ for an indicator and ${pi} = 0$ outside the state "
            "space:",
            _aligned(list(_balance_lines(declared, pi))),
        ]
    return "\n".join(filter(None, parts)) + "\n"


def for_notebook(blocks: SymbolicBlocks) -> str:
    shown = shown_blocks(blocks)
    head = notation.escape(f"{blocks.kind}, with level ") + notation.latex(blocks.level)
    notes = [replace(shown, notes=[note]).note(notation.escape, _math) for note in shown.notes]
    body = r" \\ ".join([head, *map(_matrix, shown.blocks), *notes])
    return rf"$\displaystyle \begin{{array}}{{l}} {body} \end{{array}}$"
