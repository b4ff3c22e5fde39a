"""The operators and functions of the model language, with their arity and precedence.

This is the one list of them. The parser, each evaluator, each printer and the expansion of rates
for large queue lengths must cover it, which the tests check. docs/language.md defines the
functions.

There is no subtraction: a - b is add(a, neg(b)). `if` takes the test, then the two values.
"""

from typing import NamedTuple


class Operator(NamedTuple):
    """How an operator is written. A "mass" is a probability mass function, as poisson(k, m)."""

    kind: str  # "arithmetic", "comparison", "logic", "function" or "mass"
    arity: int | None  # None stands for two or more
    sign: str = ""  # between its arguments; none for `add` and `pow`, which printers know
    binding: int = 10  # a higher one binds more tightly


OPERATORS = {
    "if": Operator("arithmetic", 3, binding=1),
    "or": Operator("logic", None, "or", 2),
    "and": Operator("logic", None, "and", 3),
    "not": Operator("logic", 1, binding=4),
    "lt": Operator("comparison", 2, "<", 5),
    "le": Operator("comparison", 2, "<=", 5),
    "gt": Operator("comparison", 2, ">", 5),
    "ge": Operator("comparison", 2, ">=", 5),
    "eq": Operator("comparison", 2, "==", 5),
    "ne": Operator("comparison", 2, "!=", 5),
    "add": Operator("arithmetic", None, binding=6),
    "mul": Operator("arithmetic", None, "*", 7),
    "div": Operator("arithmetic", 2, "/", 7),
    "floordiv": Operator("arithmetic", 2, "//", 7),
    "mod": Operator("arithmetic", 2, "%", 7),
    "neg": Operator("arithmetic", 1, binding=8),
    "pow": Operator("arithmetic", 2, binding=9),
    **dict.fromkeys(("min", "max"), Operator("function", None)),
    **dict.fromkeys(
        ("abs", "floor", "ceil", "sqrt", "exp", "log", "factorial"), Operator("function", 1)
    ),
    "choose": Operator("function", 2),
    **dict.fromkeys(("geometric", "poisson", "positive_poisson"), Operator("mass", 2)),
    "binomial": Operator("mass", 3),
    "pi": Operator("function", 0),
}


def of_kind(*kinds: str) -> dict[str, Operator]:
    """The operators of these kinds, by name."""
    return {name: operator for name, operator in OPERATORS.items() if operator.kind in kinds}
