"""Every evaluator and printer covers the table of operators, and all give the same values."""

import numpy as np
import pytest

from markovspec.exports.prism_syntax import Writer
from markovspec.language.expressions import arrays
from markovspec.language.expressions.exact import evaluate
from markovspec.language.expressions.operators import OPERATORS
from markovspec.language.expressions.parser import parse
from markovspec.language.expressions.tree import Expr
from markovspec.language.latex import notation
from markovspec.large_levels import degree
from markovspec.symbolic.algebra.translate import to_sympy

each_operator = pytest.mark.parametrize("name", OPERATORS)
POINTS = [1, 2, 3, 7]
SIGNS = {"lt": "n < 2", "gt": "n > 2", "eq": "n = 2", "add": "n + 2", "neg": "-n"}
LATEX = SIGNS | {
    "if": r"\begin{cases}",
    "le": r"n \le 2",
    "ge": r"n \ge 2",
    "ne": r"n \ne 2",
    "mul": r"n \cdot 2",
    "div": r"\frac{n}{2}",
    "floordiv": r"\lfloor \frac{n}{2}",
    "pow": "n^{2}",
    "abs": r"\left| n \right|",
    "factorial": "n!",
    "choose": r"\binom{n}{2}",
    "positive_poisson": r"\text{positive}\_\text{poisson}",
}
PRISM = SIGNS | {
    "if": "(n > 2) ? n : 5",
    "or": ") | (",
    "and": ") & (",
    "not": "!(n > 1)",
    "le": "n <= 2",
    "ge": "n >= 2",
    "ne": "n != 2",
    "mul": "n * 2",
    "div": "/ 2.0",
    "floordiv": "floor(",
    "mod": "mod(n, 2)",
    "pow": "pow(",
    "min": "min(n, 2)",
    "max": "max(n, 2)",
    "abs": "max(n, -n)",
}


def sample(name):
    kind, arity = OPERATORS[name][:2]
    texts = {"mass": ["n", "5", "0.3"] if arity == 3 else ["n", "0.3"], "logic": ["n > 1", "n < 7"]}
    arguments = ["n > 2", "n", "5"] if name == "if" else texts.get(kind, ["n", "2"])
    return Expr(name, *map(parse, arguments[: 2 if arity is None else arity]))


@each_operator
def test_the_evaluators_agree(name):
    expr, columns = sample(name), {"n": np.array(POINTS, dtype=float)}
    exact = [float(evaluate(expr, {"n": n})) for n in POINTS]
    assert arrays.spread(expr, columns, len(POINTS)).tolist() == pytest.approx(exact, rel=1e-14)
    assert [float(to_sympy(expr, {"n": n})) for n in POINTS] == pytest.approx(exact, rel=1e-14)


@each_operator
def test_the_printers_know_it(name):
    expr = sample(name)
    assert [evaluate(parse(str(expr)), {"n": n}) for n in POINTS] == [
        evaluate(expr, {"n": n}) for n in POINTS
    ]
    assert LATEX.get(name, name) in notation.latex(expr)
    prism = Writer({"n": "n"}, {"n": np.array(POINTS, dtype=float)}).number(expr)
    last_value = f"{float(evaluate(expr, {'n': POINTS[-1]}))!r}"[:12]
    assert PRISM.get(name, last_value) in prism  # the others are written as tables of values


@each_operator
def test_a_degree_is_that_of_the_values(name):
    """A polynomial of degree d has a difference of order d + 1 that vanishes."""
    expr = sample(name)
    found = degree(expr, "n", {"n": np.array([1000.0])}, 2)
    values = [evaluate(expr, {"n": n}) for n in range(1000, 1016, 2)]
    if found is None:
        assert name in ("sqrt", "exp", "log", "factorial") or OPERATORS[name].kind == "mass"
    else:
        assert not np.diff(np.array(values, dtype=object), found + 1).any()
