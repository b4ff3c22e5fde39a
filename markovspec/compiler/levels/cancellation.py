"""Rates rewritten so that they can be evaluated at every level.

A rate such as 1 - (1 - r**n) or 1 - 1 / (1 + exp(-n)) is positive for all n. But it is a difference
of numbers that agree in ever more digits, so at any fixed precision it would vanish from some level
on, and the transition would seem to end there. Over a common denominator and multiplied out, these
are r**n and exp(-n) / (1 + exp(-n)), which have no such limit.
"""

from collections.abc import Set
from typing import NamedTuple

from markovspec.compiler.reductions.polynomials import TooManyTerms, grouped, multiplied_out
from markovspec.language.expressions import Expr, tree


class _Fraction(NamedTuple):
    top: Expr
    bottom: Expr


def without_cancellation(expr: Expr, unbounded: Set[str]) -> Expr:
    """An equal expression, in which the sums that hide a cancellation are multiplied out.

    Only sums with an exponential in the `unbounded` variables are touched. Others stay exact.
    """
    if not _has_exponential(expr, unbounded):
        return expr
    expr = expr.with_args([without_cancellation(arg, unbounded) for arg in expr.args])
    inner_sums = (node for arg in expr.args for node in arg.walk() if node.op == "add")
    if expr.op != "add" or not any(_has_exponential(node, unbounded) for node in inner_sums):
        return expr
    top, bottom = _as_fraction(expr)
    try:
        if () in multiplied_out(top):  # a constant term is left, which outweighs what cancels
            return expr
        top = grouped(top, lambda atom: bool(atom.names))
    except TooManyTerms:
        return expr
    return top if bottom == tree.ONE else Expr("div", top, bottom)


def _has_exponential(expr: Expr, unbounded: Set[str]) -> bool:
    return not expr.names.isdisjoint(unbounded) and any(
        node.op in ("pow", "exp") and not node.args[-1].names.isdisjoint(unbounded)
        for node in expr.walk()
    )


def _as_fraction(expr: Expr) -> _Fraction:
    """`expr` over a common denominator. It is undefined in the same states."""
    if expr.op not in ("add", "mul", "neg", "div") or not expr.names:
        return _Fraction(expr, tree.ONE)
    if expr.op == "div":
        top, bottom = _as_fraction(expr.args[0])
        return _Fraction(top, tree.times(bottom, expr.args[1]))
    parts = [_as_fraction(arg) for arg in expr.args]
    bottoms = [part.bottom for part in parts]
    if expr.op == "add":
        tops = [tree.times(p.top, *bottoms[:k], *bottoms[k + 1 :]) for k, p in enumerate(parts)]
    else:
        tops = [part.top for part in parts]
    return _Fraction(expr.with_args(tops), tree.times(*bottoms))
