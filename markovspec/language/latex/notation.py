"""Expressions and rules as LaTeX, for pdflatex with amsmath and amssymb, and for MathJax.

This is how a model shows in a notebook and in a paper: `lambda` becomes a Greek letter, a condition
that is used as a number becomes an indicator, and the rules become the rows of a table. Text that
the user chose, such as a rule's name, is escaped, so that it cannot be read as a command.
"""

import itertools
import re
import unicodedata

from markovspec.language.declaration import Declaration, Rule
from markovspec.language.expressions import Expr, tree
from markovspec.language.jumps import Range

_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ",
        re.findall(
            r"\w+",
            "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "
            "tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi "
            "Omega",
        ),
        strict=True,
    )
)
# The text modes of LaTeX and MathJax share no escapes, so these signs are set as mathematics.
_SIGNS = {sign: "\\" + sign for sign in "%_$#&{}"} | {sign: f"{{{sign}}}" for sign in "<>|"}
_SIGNS |= {"\\": r"\backslash{}", "~": r"{\sim}", "^": r"\hat{\ }", "`": r"\grave{\ }"}
_SIGNS |= {"≤": r"{\le}", "≥": r"{\ge}", "≠": r"{\ne}", "×": r"{\times}", "·": r"{\cdot}"}
_SIGNS |= {"∞": r"{\infty}", "→": r"{\to}", "−": "{-}", "µ": r"{\mu}", "ς": r"{\varsigma}"}
_SIGNS |= {letter: f"{{\\{word}}}" for letter, word in _GREEK.items()}
# Typographic dashes, quotes and spaces, with the plain ones that stand for them.
_PLAIN = str.maketrans("–—‘’“”\t\n\r\xa0", "--''\"\"    ")
_OGONEK = "\u0328"  # the one Latin accent that the default font encoding lacks
_RELATIONS = {"lt": "<", "le": r"\le", "gt": ">", "ge": r"\ge", "eq": "=", "ne": r"\ne"}
_FENCES = {
    "abs": ("|", "|"),
    "floor": (r"\lfloor", r"\rfloor"),
    "ceil": (r"\lceil", r"\rceil"),
    "list": ("[", "]"),
}
# How tightly a piece of LaTeX binds, from loose to tight. It decides where brackets are needed.
_OR, _AND, _NOT, _RELATION, _SUM, _PRODUCT, _POWER, _ATOM = range(8)


def escape(text: str) -> str:
    """`text` as upright text, for use inside mathematics.

    A character that pdflatex has no glyph for is spelled as its code point.
    """
    letters = unicodedata.normalize("NFC", text).translate(_PLAIN)
    pieces = []
    for is_sign, run in itertools.groupby(letters, _SIGNS.__contains__):
        if is_sign:
            pieces += [_SIGNS[sign] for sign in run]
        else:
            pieces.append(r"\text{" + "".join(map(_letter, run)) + "}")
    return "".join(pieces)


def _letter(letter: str) -> str:
    """The character itself if pdflatex can set it, as most Latin ones; or else its code point."""
    base, *marks = list(unicodedata.normalize("NFD", letter))
    accented = base.isascii() and letter < "\u017f" and marks and marks != [_OGONEK]
    if " " <= letter <= "~" or accented or letter in "ßæÆøØłŁœŒ":
        return letter
    return f"[U+{ord(letter):04X}]"


def symbol(name: str) -> str:
    """A name: `lambda` is a Greek letter, and `mu1` and `mu_in` have a subscript."""
    match = re.fullmatch(r"([^\W\d_]+)(?:([0-9]+)|_([^\W_]+))", name)
    if match is None:
        return _word(name)
    return f"{_word(match[1])}_{{{match[2] or _word(match[3])}}}"


def _word(word: str) -> str:
    """A name without a subscript: a Greek letter, or else italic."""
    if word in _GREEK or word in _GREEK.values():
        return "\\" + _GREEK.get(word, word)
    if word.isascii() and word.isalnum():
        return word if len(word) == 1 or word.isdigit() else rf"\mathit{{{word}}}"
    return f"{{{escape(word)}}}"


def latex(expr: Expr) -> str:
    """`expr` as LaTeX mathematics."""
    return _typeset(expr)[0]


def _operand(expr: Expr, context: int) -> str:
    """`expr`, in brackets if it binds less tightly than `context`."""
    text, binding = _typeset(expr)
    if context >= _SUM and expr.op in tree.CONDITIONS:
        return rf"\mathbf{{1}}\left\{{{text}\right\}}"
    return rf"\left({text}\right)" if binding < context else text


def _typeset(expr: Expr) -> tuple[str, int]:
    """The LaTeX of `expr`, and how tightly it binds."""
    op = expr.op
    args = expr.args
    if op == "num":
        return _number(expr)
    if op == "add":
        terms = [_operand(arg, _PRODUCT if arg.op in ("add", "mod") else _SUM) for arg in args]
        signed = [f" - {term[1:]}" if term.startswith("-") else f" + {term}" for term in terms[1:]]
        return terms[0] + "".join(signed), _SUM
    if op == "neg":
        return "-" + _operand(args[0], _PRODUCT), _SUM
    if op == "mul":
        text = _operand(args[0], _PRODUCT)
        for factor in (_operand(arg, _PRODUCT) for arg in args[1:]):
            text += (r" \cdot " if re.match(r"\d|\\frac", factor) else r" \, ") + factor
        return text, _PRODUCT
    if op == "mod":
        return rf"{_operand(args[0], _POWER)} \bmod {_operand(args[1], _POWER)}", _SUM
    if op == "div":
        return rf"\frac{{{_operand(args[0], _SUM)}}}{{{_operand(args[1], _SUM)}}}", _PRODUCT
    if op == "pow":
        return f"{_operand(args[0], _ATOM)}^{{{_operand(args[1], _SUM)}}}", _POWER
    if op == "factorial":
        return _operand(args[0], _ATOM) + "!", _POWER
    if op in _RELATIONS:
        return f" {_RELATIONS[op]} ".join(_operand(arg, _SUM) for arg in args), _RELATION
    if op in ("and", "or"):
        return rf" \text{{ {op} }} ".join(_operand(arg, _NOT) for arg in args), _AND
    if op == "not":
        return rf"\text{{not }} \left({latex(args[0])}\right)", _NOT
    if op == "if":
        return _cases(expr), _AND
    return _atom(expr), _ATOM


def _number(expr: Expr) -> tuple[str, int]:
    """A number as a decimal, a fraction or a multiple of a power of ten; and how that binds."""
    text = tree.spell_number(abs(expr.value))
    binding = _ATOM
    if "/" in text:
        top, bottom = text.split("/")
        text = rf"\frac{{{top}}}{{{bottom}}}"
        binding = _PRODUCT
    elif "e" in text:
        mantissa, power = text.split("e")
        text = rf"{mantissa} \cdot 10^{{{int(power)}}}"
        binding = _PRODUCT
    return ("-" + text, _SUM) if expr.value < 0 else (text, binding)


def _cases(expr: Expr) -> str:
    """A chain of choices, as one brace with a row for each case."""
    rows = []
    while expr.op == "if":
        test, value, expr = expr.args
        rows.append(rf"{latex(value)} & \text{{if }} {latex(test)}")
    rows.append(rf"{latex(expr)} & \text{{otherwise}}")
    return r"\begin{cases} " + r" \\ ".join(rows) + r" \end{cases}"


def _atom(expr: Expr) -> str:
    """What needs no brackets: a name, an entry of an array, or the call of a function."""
    op = expr.op
    if op == "name":
        return symbol(expr.value)
    if op in ("bool", "undefined"):
        return escape("undefined" if op == "undefined" else str(expr).lower())
    if op == "floordiv":
        return latex(Expr("floor", Expr("div", *expr.args)))
    args = [_operand(arg, _SUM) if arg.op != "if" else latex(arg) for arg in expr.args]
    inside = ", ".join(args)
    if op in _FENCES:
        return rf"\left{_FENCES[op][0]} {inside} \right{_FENCES[op][1]}"
    if op in ("index", "table"):
        array = symbol(expr.value) if op == "index" else escape(str(expr.value))
        return f"{{{array}}}_{{{inside}}}"
    if op == "sqrt":
        return rf"\sqrt{{{inside}}}"
    if op == "choose":
        return rf"\binom{{{args[0]}}}{{{args[1]}}}"
    if op == "pi":
        return r"\pi"
    name = expr.value if op == "call" else op
    head = "\\" + op if op in ("min", "max", "exp", "log") else escape(name)
    return rf"{head}\left({inside}\right)"


def _span(index: Range) -> str:
    """The range of an index, as an inequality."""
    name = symbol(index.name)
    low = _operand(index.low, _SUM)
    if index.high is None:
        return rf"{name} \ge {low}"
    return rf"{low} \le {name} \le {_operand(index.high, _SUM)}"


def rule_cells(rule: Rule) -> list[str]:
    """The row of a rule: its name, its guard, its rate or law, and its jump."""
    guard = [_span(index) for index in rule.each]
    guard += [] if rule.when == tree.TRUE else [latex(rule.when)]
    timing = latex(rule.rate)
    if rule.after is not None:
        law = latex(rule.after) if isinstance(rule.after, Expr) else escape(rule.after.dist.name)
        weight = "" if rule.rate == tree.ONE else rf"\text{{, weight }} {timing}"
        timing = rf"\text{{after }} {law}{weight}"
    if rule.copies is not None:
        timing += rf"\text{{, copies }} {latex(rule.copies)}"
    if rule.pause is not None:
        timing += rf"\text{{, paused if }} {latex(rule.pause)}"
    effects = [rf"{symbol(name)} \to {latex(value)}" for name, value in rule.do]
    effects += [escape(f"restart {name}") for name in rule.restart]
    return [escape(rule.name), r",\; ".join(guard), timing, r",\; ".join(effects)]


def rules_table(declared: Declaration) -> str:
    """An array with a row for each rule, for use inside mathematics."""
    timing = "probability" if declared.slotted else "rate"
    header = " & ".join(map(escape, ("rule", "when", timing, "do")))
    rows = " \\\\\n".join(" & ".join(rule_cells(rule)) for rule in declared.rules)
    return f"\\begin{{array}}{{llll}}\n{header} \\\\ \\hline\n{rows}\n\\end{{array}}"
