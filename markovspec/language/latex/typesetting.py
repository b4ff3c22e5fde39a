"""A model's rules and its global balance equation as LaTeX, broken to fit the width of a page.

The balance equation of a state x says that the flow out of it equals the flow into it:

    pi(x) * (the sum of all rates in x) = the sum over the rules of pi(x') * rate(x'),

where x' is a state from which the rule's jump leads to x. For a jump that shifts variables, such as
n += 1, that state is written directly, as n - 1. For any other it is summed over, with primes.

LaTeX is not run here, so the width of a formula is estimated from its tokens.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

from markovspec.language.declaration import Declaration, Rule
from markovspec.language.expressions import Expr, evaluate, tree

from . import notation

LINE = 335  # points: a little less than the text of a plain article has
INDENT = 35  # points, of a line that goes on from another
COLUMN_GAP = 10  # points, between the columns of an array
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
_PLAIN_WORD = re.compile(r"[A-Za-z0-9.,:;()/\[\]-]*")

State = dict[str, Expr]  # for some variables, what stands in their places


def width(formula: str) -> float:
    """About how many points a piece of LaTeX mathematics takes."""
    return sum(_POINTS[(token.lastindex or 1) - 1][1] for token in _TOKEN.finditer(formula))


def table_width(rows: list[list[str]], gap: float = COLUMN_GAP) -> float:
    return sum(max(map(width, column)) + gap for column in zip(*rows, strict=True))


def packed(parts: list[str], room: float) -> list[str]:
    """The parts, in order, in as few lines of this width as hold them."""
    lines = parts[:1]
    for part in parts[1:]:
        if width(lines[-1] + part) > room:
            lines.append("")
        lines[-1] += " " + part
    return lines


def aligned(lines: list[str]) -> str:
    """A display of several lines, which may break across pages."""
    body = " \\\\\n".join(lines)
    return f"{{\\allowdisplaybreaks\\begin{{align*}}\n{body}\n\\end{{align*}}}}%"


def prose(text: str) -> str:
    """Any text, escaped word by word, so that LaTeX can break it into lines."""
    words = text.split(" ")
    return " ".join(
        word if _PLAIN_WORD.fullmatch(word) else f"${notation.escape(word)}$" for word in words
    )


def rules_display(declared: Declaration) -> str:
    """The table of the rules; or, if that is too wide, a list. Empty if there are no rules."""
    if not declared.rules:
        return ""
    rows = [notation.rule_cells(rule) for rule in declared.rules]
    if table_width(rows) <= LINE:
        return f"\\[\n{notation.rules_table(declared)}\n\\]"
    items = []
    for rule, (name, guard, timing, effects) in zip(declared.rules, rows, strict=True):
        lead = {"weight": "", "probability": "with probability ", "rate": "at rate "}[rule.noun]
        parts = [guard and f"for ${guard}$", f"{lead}${timing}$", effects and f"${effects}$"]
        items.append(rf"\item ${name}$: {', '.join(filter(None, parts))}.")
    return "\n".join([r"\begin{itemize}\raggedright", *items, r"\end{itemize}"])


def balance_equation(declared: Declaration, pi: str) -> str:
    """The balance equation of a general state, for a model whose rules all have rates.

    `pi` is the letter for the stationary probabilities.
    """
    outflows = ["+ " + "".join(_flow_factors(rule, {}, "", [])) for rule in declared.rules]
    outflows[0] = rf"{_probability(declared, pi, {})} \Bigl({outflows[0].removeprefix('+ ')}"
    outflows[-1] += r"\Bigr)"
    first, *others = packed(outflows, LINE - INDENT)
    lines = ["&" + first, *(r"&\qquad " + line for line in others)]
    for number, rule in enumerate(declared.rules):
        lines += _inflow_lines(declared, rule, pi, sign="+" if number else "=")
    return aligned(lines)


def _probability(declared: Declaration, pi: str, state: State) -> str:
    values = (notation.latex(state.get(name, tree.name(name))) for name in declared.names)
    return f"{pi}({', '.join(values)})"


def _inflow_lines(declared: Declaration, rule: Rule, pi: str, sign: str) -> Iterator[str]:
    """The flow into the general state by one rule."""
    primed = {name: tree.name(f"{name}′") for name in declared.names}
    before = _state_before_shift(rule, declared.names)
    summation = ""
    tests = []
    if before is None:
        before = {name: primed[name] for name in declared.names if name in dict(rule.do)}
        summation = rf"\sum_{{{', '.join(map(notation.latex, before.values()))}}} "
        tests = [Expr("eq", tree.name(name), value.substitute(before)) for name, value in rule.do]
    factors = _flow_factors(rule, before, _probability(declared, pi, before) + r"\, ", tests)
    factors[0] = f"{sign} {summation}{factors[0]}"
    for name, with_prime in primed.items():
        old, new = notation.latex(with_prime), f"{{{notation.symbol(name)}'}}"
        factors = [factor.replace(old, new) for factor in factors]
    for number, line in enumerate(packed(factors, LINE - INDENT - 10)):  # less the product sign
        yield (r"&\qquad \times " if number else r"&\quad {}") + line.removeprefix(r" \cdot")


def _state_before_shift(rule: Rule, names: list[str]) -> State | None:
    """The state before the jump in terms of that after it; None unless the jump is a shift."""
    before = {}
    for name, value in rule.do:
        step, rest = tree.split(value, "add", set(names))
        if rest != tree.name(name):
            return None
        before[name] = Expr("add", rest, step.args[0] if step.op == "neg" else tree.negate(step))
    return before


def _flow_factors(rule: Rule, state: State, front: str, tests: list[Expr]) -> list[str]:
    """The factors of a rule's flow out of `state`: its sums, `front`, its rate and indicators."""
    sums = ""
    for index in rule.each:
        low = notation.latex(_in_state(index.low, state))
        high = r"\infty" if index.high is None else notation.latex(_in_state(index.high, state))
        sums += rf"\sum_{{{notation.symbol(index.name)}={low}}}^{{{high}}} "
    rate = _in_state(rule.rate, state)
    factors = rate.args if rate.op == "mul" else [rate]
    first, *others = (notation.latex(Expr("mul", factor)) for factor in factors)  # with brackets
    others = [(r"\cdot " if re.match(r"\d|\\frac", text) else r"\, ") + text for text in others]
    tests = [*tree.parts(_in_state(rule.when, state), "and"), *tests]
    indicators = [rf"\,[{notation.latex(test)}]" for test in tests if test != tree.TRUE]
    return [sums + front + first, *others, *indicators]


def _in_state(expr: Expr, state: State) -> Expr:
    """`expr` in another state, with the numbers in each sum added up: n + 1 - 1 becomes n."""
    if expr.names.isdisjoint(state) or not expr.args:
        return expr.substitute(state)
    expr = expr.with_args([_in_state(arg, state) for arg in expr.args])
    if expr.op != "add":
        return expr
    terms = [term for arg in expr.args for term in (arg.args if arg.op == "add" else [arg])]
    total = sum(evaluate(term) for term in terms if _is_number(term))
    kept = [term for term in terms if not _is_number(term)]
    return tree.join("add", [*kept, tree.num(total)] if total else kept)


def _is_number(term: Expr) -> bool:
    return (term.args[0] if term.op == "neg" else term).op == "num"
