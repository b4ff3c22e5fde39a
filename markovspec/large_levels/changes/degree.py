"""Is an expression a polynomial in the level, beyond its last break point, and of which degree?

The answer is read from the form of the expression, for many states at once. It is an upper bound:
terms that cancel are not noticed, and n**2 / n is not recognised as a polynomial.
"""

from __future__ import annotations

from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import Columns, spread
from markovspec.large_levels.asymptotics.level import STEP_FUNCTIONS

from .branches import step_argument
from .breakpoints import Breakpoints

_HIGHEST_POWER = 200  # callers work with all the coefficients, so a higher power is no help


def degree(expr: Expr, name: str, far: Columns, stride: int) -> int | None:
    """The largest degree in `name` over the rows of `far`; None if it is not a polynomial.

    Each row is a state beyond all break points of `expr`, from which `name` grows in steps of
    `stride`. So n % 2 has the degree 0 for the stride 2, and none for the stride 1.
    """
    op, args = expr.op, expr.args
    if name not in expr.names:
        return 0
    if op == "name":
        return 1
    if op in tree.CONDITIONS:
        return 0 if _repeats(expr, name, far, stride) else None
    if op in ("if", "min", "max"):
        return _degree_of_choice(expr, name, far, stride)
    degrees = []
    for arg in args:
        arg_degree = degree(arg, name, far, stride)
        if arg_degree is None:
            return None
        degrees.append(arg_degree)
    if not any(degrees) or op in ("add", "neg", "abs"):
        return max(degrees)
    if op == "mul" or (op == "div" and degrees[1] == 0):
        return sum(degrees)
    if op in ("pow", "choose") and args[1].op == "num" and args[1].value in range(_HIGHEST_POWER):
        return degrees[0] * int(args[1].value)
    if op in STEP_FUNCTIONS and degrees[0] == 1 and not any(degrees[1:]):
        fractional_part = Expr("mod", step_argument(expr), tree.ONE)
        if _repeats(fractional_part, name, far, stride):
            return 0 if op == "mod" else 1
    return None


def _repeats(expr: Expr, name: str, far: Columns, stride: int) -> bool:
    period = Breakpoints(name, far).add(expr).period
    return period is not None and stride % period == 0


def _degree_of_choice(expr: Expr, name: str, far: Columns, stride: int) -> int | None:
    """The largest degree of a branch of `if`, `min` or `max` that some row takes."""
    count = len(far[name])
    if expr.op == "if":
        test, if_true, if_false = expr.args
        if degree(Expr("ne", test, tree.ZERO), name, far, stride) is None:
            return None
        holds = spread(test, far, count) != 0
        branches = [(if_true, holds), (if_false, ~holds)]
    else:
        branches = [(arg, spread(Expr("eq", arg, expr), far, count) == 1) for arg in expr.args]
    largest = 0
    for branch, rows in branches:
        if rows.any():
            taken = {key: column[rows] for key, column in far.items()}
            branch_degree = degree(branch, name, taken, stride)
            if branch_degree is None:
                return None
            largest = max(largest, branch_degree)
    return largest
