"""Expressions and rules as LaTeX, for pdflatex with amsmath and amssymb, and for MathJax."""

import itertools
import re
import unicodedata

from markovspec.language.expressions import Expr, tree

from .declaration import Declaration, Range, Rule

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
_PLAIN = str.maketrans("–—‘’“”\t\n\r\xa0", "--''\"\"    ")
_RELATIONS = {"lt": "<", "le": r"\le", "gt": ">", "ge": r"\ge", "eq": "=", "ne": r"\ne"}
_FENCES = {
    "abs": ("|", "|"),
    "floor": (r"\lfloor", r"\rfloor"),
    "ceil": (r"\lceil", r"\rceil"),
    "list": ("[", "]"),
}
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
    base, *marks = list(unicodedata.normalize("NFD", letter))
    accented = base.isascii() and letter < "\u017f" and marks and marks != ["\u0328"]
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
    if word in _GREEK or word in _GREEK.values():
        return "\\" + _GREEK.get(word, word)
    if word.isascii() and word.isalnum():
        return word if len(word) == 1 or word.isdigit() else rf"\mathit{{{word}}}"
    return f"{{{escape(word)}}}"


def latex(expr: Expr) -> str:
    """`expr` as LaTeX mathematics."""
    return _typeset(expr)[0]


def _bound(expr: Expr, context: int) -> str:
    """`expr`, in brackets if it binds less tightly than `context`."""
    text, binding = _typeset(expr)
    if context >= _SUM and expr.op in tree.CONDITIONS:
        return rf"\mathbf{{1}}\left\{{{text}\right\}}"
    return rf"\left({text}\right)" if binding < context else text


def _typeset(expr: Expr) -> tuple[str, int]:
    op, args = expr.op, expr.args
    if op == "num":
        return _number(expr)
    if op == "add":
        terms = [_bound(arg, _PRODUCT if arg.op in ("add", "mod") else _SUM) for arg in args]
        signed = [f" - {t[1:]}" if t.startswith("-") else f" + {t}" for t in terms[1:]]
        return terms[0] + "".join(signed), _SUM
    if op == "neg":
        return "-" + _bound(args[0], _PRODUCT), _SUM
    if op == "mul":
        text = _bound(args[0], _PRODUCT)
        for factor in (_bound(arg, _PRODUCT) for arg in args[1:]):
            text += (r" \cdot " if re.match(r"\d|\\frac", factor) else r" \, ") + factor
        return text, _PRODUCT
    if op == "mod":
        return rf"{_bound(args[0], _POWER)} \bmod {_bound(args[1], _POWER)}", _SUM
    if op == "div":
        return rf"\frac{{{_bound(args[0], _SUM)}}}{{{_bound(args[1], _SUM)}}}", _PRODUCT
    if op == "pow":
        return f"{_bound(args[0], _ATOM)}^{{{_bound(args[1], _SUM)}}}", _POWER
    if op == "factorial":
        return _bound(args[0], _ATOM) + "!", _POWER
    if op in _RELATIONS:
        return f" {_RELATIONS[op]} ".join(_bound(arg, _SUM) for arg in args), _RELATION
    if op in ("and", "or"):
        return rf" \text{{ {op} }} ".join(_bound(arg, _NOT) for arg in args), _AND
    if op == "not":
        return rf"\text{{not }} \left({latex(args[0])}\right)", _NOT
    if op == "if":
        return _cases(expr), _AND
    return _atom(expr), _ATOM


def _number(expr: Expr) -> tuple[str, int]:
    text, binding = tree.spell_number(abs(expr.value)), _ATOM
    if "/" in text:
        text, binding = r"\frac{{{}}}{{{}}}".format(*text.split("/")), _PRODUCT
    elif "e" in text:
        mantissa, power = text.split("e")
        text, binding = rf"{mantissa} \cdot 10^{{{int(power)}}}", _PRODUCT
    return ("-" + text, _SUM) if expr.value < 0 else (text, binding)


def _cases(expr: Expr) -> str:
    rows = []
    while expr.op == "if":
        test, value, expr = expr.args
        rows.append(rf"{latex(value)} & \text{{if }} {latex(test)}")
    rows.append(rf"{latex(expr)} & \text{{otherwise}}")
    return r"\begin{cases} " + r" \\ ".join(rows) + r" \end{cases}"


def _atom(expr: Expr) -> str:
    op = expr.op
    if op == "name":
        return symbol(expr.value)
    if op in ("bool", "undefined"):
        return escape("undefined" if op == "undefined" else str(expr).lower())
    if op == "floordiv":
        return latex(Expr("floor", Expr("div", *expr.args)))
    args = [_bound(arg, _SUM) if arg.op != "if" else latex(arg) for arg in expr.args]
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
    name, low = symbol(index.name), _bound(index.low, _SUM)
    if index.high is None:
        return rf"{name} \ge {low}"
    return rf"{low} \le {name} \le {_bound(index.high, _SUM)}"


def rule_cells(rule: Rule) -> list[str]:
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
