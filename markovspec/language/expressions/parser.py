"""Reading the text of an expression, such as "min(n, c) * mu", into a tree. Nothing is ever run.

The grammar is a part of Python's, so Python's own parser is used, in two steps:

1. Each name and each number is swapped for a placeholder _0, _1, ... So `lambda` is an ordinary
   name, `0.1` is read exactly, and Python sees nothing but operators and brackets.
2. The syntax tree is translated node by node. Any kind of node that is not listed is an error.

Each error gives the right spelling for what the user probably meant.
"""

import ast
import re
import unicodedata
from collections.abc import Collection
from decimal import Decimal
from typing import NoReturn

from gmpy2 import mpq, mpz

from markovspec.errors import LimitError, ModelError, shorten, unknown
from markovspec.support.limits import require

from . import tree
from .tree import Expr

KEYWORDS = frozenset({"and", "or", "not", "if", "else", "in", "True", "False", "true", "false"})

# Signs that are pasted from papers and from other languages.
_PASTED = {"−": "-", "–": "-", "≤": "<=", "≥": ">=", "≠": "!=", "×": "*", "·": "*", "⋅": "*"}
_PASTED |= {"∗": "*", "÷": "/", "^": "**", "&&": " and ", "||": " or ", "⩽": "<=", "⩾": ">="}
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d][\w\u0300-\u036f]*)"
    r"|(?P<sign>\*\*|//|<=|>=|==|!=|[-+*/%<>()\[\],])|(?P<other>\S))"
)
_HINTS = {  # for signs that are no part of the language
    "=": 'Compare with "==", "<=" or ">=".',
    "&": 'Write "and".',
    "|": 'Write "or", or abs(x).',
    "!": 'Write "not", "!=" or factorial(n).',
    "~": 'Write "not" or "!=".',
    "?": 'Write "a if condition else b".',
}
_BINARY = {ast.Div: "div", ast.FloorDiv: "floordiv", ast.Mod: "mod", ast.Pow: "pow"}
_COMPARE = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
_OTHER_SPELLINGS = {"ln": "log", "ceiling": "ceil", "comb": "choose", "pow": "**"}


def plain_signs(text: str) -> str:
    """`text` with the signs that are pasted from papers and other languages respelled."""
    for sign, spelling in _PASTED.items():
        text = text.replace(sign, spelling)
    return text


def read_decimal(text: str) -> mpq:
    """The exact value of a decimal numeral."""
    require("expression", len(text), "A number")
    mantissa, _, power = text.lower().replace("_", "").partition("e")
    exponent = mpz(power.lstrip("+") or 0)
    require("exponent", abs(exponent), f"The number {shorten(text)}")
    return mpq(*Decimal(mantissa).as_integer_ratio()) * mpq(10) ** int(exponent)


def parse(
    text: str, *, calls: Collection[str] | None = None, functions: Collection[str] = ()
) -> Expr:
    """Parse an expression; with `calls`, a call of one of those names, which may hold lists.

    `functions` are further names that may be applied to one argument.
    """
    require("expression", len(text), "An expression")
    reader = _Reader(text, functions)
    try:
        body = ast.parse(reader.masked(), mode="eval").body
        expr = reader.read(body) if calls is None else reader.read_call(body, calls)
    except SyntaxError:
        reader.fail("It is not a complete expression; check its brackets and operators.")
    except (RecursionError, MemoryError):
        raise LimitError(f'"{shorten(text)}" is too long a chain of operators.') from None
    require("nesting", expr.depth, f'The depth of "{shorten(text)}"')
    require("expression", expr.size, "An expression with its chained comparisons written out")
    return expr


class _Reader:
    """Reads one text. `leaves` are its names and numbers, by the numbers of their placeholders."""

    def __init__(self, text: str, functions: Collection[str]) -> None:
        self.text = text
        self.functions = functions
        self.leaves: list[Expr] = []

    def fail(self, remedy: str) -> NoReturn:
        raise ModelError(f'cannot read "{shorten(self.text)}".\n{remedy}') from None

    def masked(self) -> str:
        """The text with a placeholder for each name and each number."""
        pieces = []
        depth = 0
        operand = ""  # the last word, if it ended an operand, so that an operator must follow
        for token in _TOKEN.finditer(plain_signs(self.text).strip()):
            kind = token.lastgroup
            word = token.group().strip()
            if kind == "other":
                self.fail(_HINTS.get(word, f"The sign {word!r} is not part of the language."))
            if kind == "sign":
                depth += (word in "([") - (word in ")]")
                require("nesting", depth, f'The depth of "{shorten(self.text)}"')
                pieces.append(word)
                operand = word if word in ")]" else ""
            elif word in KEYWORDS and word.lower() not in ("true", "false"):
                pieces.append(word)
                operand = ""
            else:
                if operand and word.lower() in KEYWORDS:
                    self.fail(f'Write "{word.lower()}".')
                if operand:
                    self.fail(f'An operator is missing. For a product write "{operand} * {word}".')
                pieces.append(f"_{len(self.leaves)}")
                self.leaves.append(self.leaf(word, kind == "number"))
                operand = word
        return " ".join(pieces)

    def leaf(self, word: str, is_number: bool) -> Expr:
        """The tree of one number, truth value or name."""
        if is_number:
            return tree.num(read_decimal(word))
        if word in KEYWORDS:
            return tree.TRUE if word.lower() == "true" else tree.FALSE
        if not word.isidentifier():
            self.fail('Write a power as "n**2" and a fraction as "1/2".')
        return tree.name(unicodedata.normalize("NFC", word))

    def word(self, node: ast.expr) -> str | None:
        """The user's name that `node` stands for, if it is one."""
        if not isinstance(node, ast.Name):
            return None
        leaf = self.read(node)
        return leaf.value if leaf.op == "name" else None

    def read(self, node: ast.expr) -> Expr:
        """The tree for a node of Python's syntax tree of the masked text."""
        match node:
            case ast.Name():
                return self.leaves[int(node.id[1:])]
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self.chain(node, "add", (ast.Add, ast.Sub))
            case ast.BinOp(op=ast.Mult()):
                return self.chain(node, "mul", (ast.Mult,))
            case ast.BinOp(op=ast.Div()):
                return tree.divide(self.read(node.left), self.read(node.right))
            case ast.BinOp() if type(node.op) in _BINARY:
                return Expr(_BINARY[type(node.op)], self.read(node.left), self.read(node.right))
            case ast.UnaryOp(op=ast.USub()):
                return tree.negate(self.read(node.operand))
            case ast.UnaryOp(op=ast.UAdd()):
                return self.read(node.operand)
            case ast.UnaryOp(op=ast.Not()):
                return Expr("not", self.read(node.operand))
            case ast.BoolOp():
                op = "and" if isinstance(node.op, ast.And) else "or"
                return Expr(op, *map(self.read, node.values))
            case ast.Compare():
                if any(type(sign) not in _COMPARE for sign in node.ops):
                    self.fail('Write a range as "1 <= j <= c".')
                sides = [self.read(side) for side in (node.left, *node.comparators)]
                ops = [_COMPARE[type(sign)] for sign in node.ops]
                return tree.join("and", list(map(Expr, ops, sides, sides[1:])))
            case ast.IfExp():
                return Expr("if", *map(self.read, (node.test, node.body, node.orelse)))
            case ast.Call():
                return self.function(node)
            case ast.Subscript():
                return self.subscript(node)
            case ast.Tuple():
                self.fail('Write decimals with a point, as in "0.5", and join conditions by "and".')
            case ast.List():
                self.fail("Declare an array as a parameter, and group with round brackets.")
        self.fail("It uses syntax that is not part of the language.")

    def chain(self, node: ast.expr, op: str, signs: tuple[type, ...]) -> Expr:
        """A run such as a + b - c, which Python nests to the left, as one node."""
        items = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, signs):
            item = self.read(node.right)
            items.append(tree.negate(item) if isinstance(node.op, ast.Sub) else item)
            node = node.left
        first = self.read(node)
        return Expr(op, *(first.args if first.op == op else [first]), *reversed(items))

    def function(self, node: ast.Call) -> Expr:
        name = self.word(node.func)
        if name is None or node.keywords:
            self.fail('An operator is missing. For a product write "2 * (n + 1)".')
        if name in self.functions and len(node.args) == 1:
            return Expr("call", self.read(node.args[0]), value=name)
        if name in _OTHER_SPELLINGS:
            self.fail(f'Write "{_OTHER_SPELLINGS[name]}" for "{name}".')
        if name not in tree.FUNCTIONS:
            problem = unknown("function", name, tree.FUNCTIONS)
            self.fail(f'It has the {problem} For a product write "{name} * (...)".')
        arity = tree.FUNCTIONS[name]
        if arity is None and len(node.args) < 2:
            self.fail(f"{name} takes two or more argument(s).")
        if arity is not None and len(node.args) != arity:
            self.fail(f"{name} takes {arity} argument(s).")
        return Expr(name, *map(self.read, node.args))

    def subscript(self, node: ast.expr) -> Expr:
        """An entry of an array, written D[k, v] or D[k][v]."""
        indices: list[ast.expr] = []
        while isinstance(node, ast.Subscript):
            indices[:0] = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
            node = node.value
        name = self.word(node)
        if name is None or not indices:
            self.fail('Only an array parameter can be indexed, as in "D[k, 0]".')
        return Expr("index", *map(self.read, indices), value=name)

    def read_call(self, node: ast.expr, calls: Collection[str]) -> Expr:
        """A law such as hyperexponential([p, 1 - p], rates), whose name is one of `calls`."""
        name = self.word(node.func) if isinstance(node, ast.Call) else None
        if name is None or not isinstance(node, ast.Call) or node.keywords:
            self.fail('Name a distribution, such as "deterministic(d)" or "gamma(shape, rate)".')
        if name not in calls:
            raise ModelError(unknown("distribution", name, calls))
        return Expr("call", *map(self.read_list, node.args), value=name)

    def read_list(self, node: ast.expr) -> Expr:
        if isinstance(node, ast.List | ast.Tuple):
            return Expr("list", *map(self.read_list, node.elts))
        return self.read(node)
