"""The expressions of a model, evaluated by Python itself.

The language has Python's precedence, so a text only needs a few names respelled, and the names of
measures written out. Numbers are floats, or `Fraction`s if the caller asks for them.
"""

import ast
import math
import re
from fractions import Fraction


def _poisson(k, mean):
    return math.exp(k * math.log(mean) - mean - math.lgamma(k + 1)) if k >= 0 else 0


def _binomial(k, n, p):
    return math.comb(n, k) * p**k * (1 - p) ** (n - k) if 0 <= k <= n else 0


FUNCTIONS = {
    "min": min,
    "max": max,
    "abs": abs,
    "floor": math.floor,
    "ceil": math.ceil,
    "sqrt": math.sqrt,
    "exp": math.exp,
    "log": math.log,
    "factorial": math.factorial,
    "choose": math.comb,
    "pi": lambda: math.pi,
    "geometric": lambda k, p: p * (1 - p) ** (k - 1) if k >= 1 else 0,
    "poisson": _poisson,
    "positive_poisson": lambda k, g: _poisson(k, g) / -math.expm1(-g) if k >= 1 else 0,
    "binomial": _binomial,
}
RESPELLED = {"lambda": "lambda_", "true": "True", "false": "False"}
NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


class Array(tuple):
    """Nested tuples that take `D[k, v]`."""

    def __getitem__(self, index):
        if not isinstance(index, tuple):
            return super().__getitem__(index)
        first, *rest = index
        return self[first][tuple(rest)] if rest else self[first]


class _InFractions(ast.NodeTransformer):
    """Make decimals and quotients exact."""

    @staticmethod
    def _fraction(node):
        return ast.Call(ast.Name("Fraction", ast.Load()), [node], [])

    def visit_Constant(self, node):
        is_decimal = isinstance(node.value, float)
        return self._fraction(ast.Constant(repr(node.value))) if is_decimal else node

    def visit_BinOp(self, node):
        self.generic_visit(node)
        if isinstance(node.op, ast.Div):
            node.left = self._fraction(node.left)
        return node


class Text:
    """The names of one model: its parameters with their values, named values and measures."""

    def __init__(self, model, values=None, exact=False):
        self.exact = exact
        self.variables = list(model["variables"])
        parameters = model.get("parameters", {}) | (values or {})
        hidden = {*parameters, *self.variables}
        self.measures = model.get("measures", {})
        self._written_out = {k: v for k, v in self.measures.items() if k not in hidden}
        self.scope = FUNCTIONS | {"Fraction": Fraction}
        for ends in model["variables"].values():
            if isinstance(ends, list):
                self.scope |= {label: value for value, label in enumerate(ends)}
        self._define(parameters)

    def _define(self, parameters):
        """Evaluate the parameters, each after those that it uses."""
        waiting = dict(parameters)
        while waiting:
            name = next(k for k in waiting if not waiting.keys() & NAME.findall(str(waiting[k])))
            self.scope[RESPELLED.get(name, name)] = self.constant(waiting.pop(name))

    def _python(self, text):
        def spell(match):
            name = match[0]
            if name in self._written_out:
                return f"({self._python(self._written_out[name])})"
            return RESPELLED.get(name, name)

        return NAME.sub(spell, str(text)).replace("^", "**")

    def function(self, text, indices=(), names=None):
        """`text` as a function of the variables and then the `indices`. `names` adds functions."""
        arguments = ", ".join([*self.variables, *indices])
        return self._evaluate(f"lambda {arguments}: ({self._python(text)})", names)

    def constant(self, text):
        """The value of a number, an array or an expression in the parameters."""
        if isinstance(text, list):
            return Array(map(self.constant, text))
        return self._evaluate(self._python(text))

    def _evaluate(self, source, names=None):
        tree = ast.parse(source.strip(), mode="eval")
        if self.exact:
            tree = ast.fix_missing_locations(_InFractions().visit(tree))
        return eval(compile(tree, source, "eval"), self.scope | (names or {}))
