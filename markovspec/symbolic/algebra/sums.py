"""Sums over the index of a family of rules, and the means and transforms of laws, as formulas."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import sympy

from markovspec.language.expressions import tree
from markovspec.language.expressions.parser import parse
from markovspec.language.expressions.tree import Expr, Table
from markovspec.language.laws import MEANS, SIGNATURES, Law

from .translate import State, Translator, to_sympy


class Moments(NamedTuple):
    first: int  # index
    last: sympy.Expr
    mean: sympy.Expr


def mass_moments(mass: Expr, index: str, translator: Translator, state: State) -> Moments | None:
    """If `mass` is a named mass function of the index plus a number: its range and its mean."""
    if mass.op not in tree.MASSES or any(index in arg.names for arg in mass.args[1:]):
        return None
    k = sympy.Dummy()
    shift = translator.value(mass.args[0], {**state, index: k}) - k
    if not shift.is_Integer:
        return None
    size, p = (translator.value(mass.args[place], state) for place in (1, -1))
    first, last, mean = {
        "geometric": (1, sympy.oo, 1 / p),
        "poisson": (0, sympy.oo, p),
        "positive_poisson": (1, sympy.oo, p / (1 - sympy.exp(-p))),
        "binomial": (0, size, size * p),
    }[mass.op]
    return Moments(int(first - shift), last - shift, mean - shift)


def term_ratio(term: sympy.Expr, k: sympy.Symbol) -> sympy.Expr:
    """The ratio of the term at k + 1 to that at k."""
    ratio = sympy.powsimp(sympy.expand_power_exp(term.subs(k, k + 1) / term), force=True)
    return sympy.combsimp(ratio) if ratio.has(sympy.factorial, sympy.binomial) else ratio


@functools.lru_cache(maxsize=256)
def summed(term: sympy.Expr, k: sympy.Symbol, low: Any, high: Any) -> sympy.Expr:
    """The sum, where it converges; as a `Sum` if no formula is found."""
    constant, term = term.as_independent(k, as_Add=False)
    if not constant or not term:
        return sympy.S.Zero
    found = sympy.Sum(term, (k, low, high))
    if sympy.count_ops(term) <= 20 and not term.has(sympy.Piecewise, sympy.floor, sympy.Mod):
        ratio = term_ratio(term, k)
        if high is sympy.oo and not ratio.has(k):
            return constant * term.subs(k, low) / (1 - ratio)
        result = sympy.summation(sympy.powsimp(sympy.expand_power_exp(term)), (k, low, high))
        if high is sympy.oo:  # the first case is that of convergence
            result = result.replace(lambda e: e.is_Piecewise, lambda e: e.args[0].expr)
        found = found if result.has(sympy.Sum, sympy.Piecewise) else result
    return constant * found


class SymbolicLaw:
    """A law whose arguments may hold parameters."""

    def __init__(self, kind: str, arguments: list[Expr | Table]) -> None:
        self.kind = kind
        self.arguments: list[Any] = [
            sympy.Matrix(a.nested(list(map(to_sympy, a.entries))))
            if isinstance(a, Table)
            else to_sympy(a)
            for a in arguments
        ]

    def _phase_type(self, s: sympy.Expr) -> sympy.Expr:
        """The transform of the tail, alpha (sI - S)^-1 1."""
        alpha, matrix = self.arguments
        ones = sympy.ones(len(alpha), 1)
        return sympy.factor(alpha.dot((s * sympy.eye(len(alpha)) - matrix).LUsolve(ones)))

    def chances(self) -> list[sympy.Expr]:
        """The probabilities among the arguments that hold symbols."""
        place = {"hyperexponential": 0, "phase_type": 0, "discrete": 1}.get(self.kind)
        return [] if place is None else [x for x in self.arguments[place] if x.free_symbols]

    def stages(self, numeric: Law) -> tuple[list[Any], list[tuple[int, int, sympy.Expr]]]:
        """As `Law.phases`, for the moves that the law has at the numeric point."""
        order, first, last = numeric.order or 0, self.arguments[0], self.arguments[-1]
        moves = [(i, j) for i, j, _ in numeric.phases()[1]]
        if self.kind == "phase_type":
            rates = [last[i, j] if j < order else -sum(last[i, :]) for i, j in moves]
        else:
            rates = [last[i] if self.kind == "hyperexponential" else last for i, _ in moves]
        mixed = self.kind in ("phase_type", "hyperexponential")
        entry = [*first, 0] if mixed else [1] + [0] * order
        return entry, [(i, j, rate) for (i, j), rate in zip(moves, rates, strict=True)]

    def mean(self) -> sympy.Expr:
        if self.kind in MEANS:
            return to_sympy(
                parse(MEANS[self.kind]),
                dict(zip(SIGNATURES[self.kind], self.arguments, strict=True)),
            )
        if self.kind == "phase_type":
            return self._phase_type(sympy.S.Zero)
        a, b = self.arguments
        return (
            a.dot(b) if self.kind == "discrete" else sum(w / r for w, r in zip(a, b, strict=True))
        )

    def transform(self, s: sympy.Expr) -> sympy.Expr:
        """E[exp(-s T)]."""
        kind, a, b, t = self.kind, self.arguments[0], self.arguments[-1], sympy.Dummy("t")
        if kind in ("exponential", "erlang", "gamma"):
            return (b / (b + s)) ** (1 if kind == "exponential" else a)
        if kind == "deterministic" or (kind == "uniform" and a == b):
            return sympy.exp(-s * a)
        if kind == "uniform":
            return (sympy.exp(-s * a) - sympy.exp(-s * b)) / (s * (b - a))
        if kind == "phase_type":
            return 1 - s * self._phase_type(s)
        if kind in ("hyperexponential", "discrete"):
            pairs = zip(a, b, strict=True)
            return sum(
                y * sympy.exp(-s * x) if kind == "discrete" else x * y / (y + s) for x, y in pairs
            )
        if kind == "lognormal":
            density = sympy.exp(-((sympy.log(t) - a) ** 2) / (2 * b**2)) / (
                t * b * sympy.sqrt(2 * sympy.pi)
            )
            return sympy.Integral(sympy.exp(-s * t) * density, (t, 0, sympy.oo))
        if kind == "weibull":
            return sympy.Integral(sympy.exp(-s * b * t ** (1 / a) - t), (t, 0, sympy.oo))
        return a * sympy.expint(a + 1, s * b)
