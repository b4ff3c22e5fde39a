"""Stationary distributions as formulas: of small finite chains, and of chains with a simple tail.

The tail is x_(T+i) = x_T R^i. If the down block has rank one, G = 1 g is known and
R = up (-local - up G)^-1. If the up block is u v, then R = u w with w (local + eta down) = -v,
where eta = w u is a root of a polynomial. A birth-death chain whose rates are rational in the level
has hypergeometric terms instead.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.levels.structure import steady_level
from markovspec.compiler.states.chain import FLOATS, closed_class
from markovspec.compiler.states.search import explore
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import (
    Equation,
    Field,
    Ratio,
    add_term,
    solve_linear,
)
from markovspec.symbolic.generator.blocks import SymbolicBlocks
from markovspec.symbolic.generator.transitions import timed_chain
from markovspec_backends import Array

from .hypergeometric import binomial_moments
from .refusal import refusal
from .roots import Root, roots_of

Matrix = list[list[Ratio]]
EXACT = TruncationSettings(negligible=0, most=2048)


def _times(row: list[Ratio], matrix: Matrix) -> list[Ratio]:
    zero = row[0].field.zero
    return [
        sum((x * line[j] for x, line in zip(row, matrix, strict=True)), zero)
        for j in range(len(matrix[0]))
    ]


def _divided(row: list[Ratio], matrix: Matrix) -> list[Ratio]:
    """x with x matrix = row."""
    field = row[0].field
    equations = [
        {None: -row[j], **{i: line[j] for i, line in enumerate(matrix)}} for j in range(len(row))
    ]
    found = solve_linear(equations, field)
    if found is None:
        raise refusal("a block is singular")
    return [found.get(i, field.zero) for i in range(len(row))]


def _rank_one(matrix: Matrix) -> tuple[list[Ratio], list[Ratio]] | None:
    """The row sums and the common distribution of the rows, if there is one."""
    sums = [sum(line, line[0].field.zero) for line in matrix]
    common = next(
        [x / total for x in line] for line, total in zip(matrix, sums, strict=True) if total
    )
    alike = all(
        not x - total * y
        for line, total in zip(matrix, sums, strict=True)
        for x, y in zip(line, common, strict=True)
    )
    return (sums, common) if alike else None


class StationaryWeights:
    """`weights` of the states up to a level are in proportion to their probabilities."""

    def __init__(self, blocks: SymbolicBlocks) -> None:
        self.blocks, setting, space = blocks, blocks.setting, blocks.space
        self.root: Root | None = None
        self.tail, self.top, self.k = space.tail, 0, sympy.Dummy("k")
        self.rate: Matrix | None = None
        high: list[sympy.Matrix] = []
        blocks.check_clocks()
        if space.open:
            states, high = self._boundary()
        else:
            require("symbolic_states", blocks.chain.inside, "The number of states")
            with FLOATS.context():
                chain = explore(space.instance, replace(EXACT, caps=space.caps))
            states = chain.states[closed_class(chain) & ~chain.instant]
        require("symbolic_states", len(states), "The number of states")
        self.chain = timed_chain(setting, states, EXACT)
        if self.chain.lossy.any():
            raise refusal("a family of rules is too long")
        eta, graph = sympy.Dummy("eta"), self.chain.graph
        self.field = field = Field(
            [eta, self.k, *graph.rate, *(x for block in high for x in block)], 1, setting.point
        )
        equations: list[Equation] = [{} for _ in range(graph.size)]
        for i, j, rate in zip(
            graph.source.tolist(), graph.target.tolist(), map(field, graph.rate), strict=True
        ):
            add_term(equations[i], i, -rate)
            add_term(equations[j], i, rate)
        self.last = np.zeros(0, dtype=int)
        if high:
            self.last = np.flatnonzero(blocks.levels(self.chain.states) == self.top)
            down, local, up = ([list(map(field, row)) for row in block.tolist()] for block in high)
            for i, returns in zip(
                self.last.tolist(), self._returns(down, local, up, field(eta)), strict=True
            ):
                for j, rate in zip(self.last.tolist(), returns, strict=True):
                    add_term(equations[j], i, rate)
        self.weights = self._solve(equations[: self.chain.inside])

    def _boundary(self) -> tuple[Array, list[sympy.Matrix]]:
        blocks, tail = self.blocks, self.tail
        if tail is None or tail.period > 1 or blocks.place != tail.position:
            raise refusal(blocks.space.reason or "its levels are not the values of one variable")
        blocks.space.recurrent_state()
        with FLOATS.context():
            pattern, chain = tail.sketch, blocks.chain
            steady = (
                steady_level(pattern)
                if pattern.is_homogeneous
                else max(tail.horizon, tail.settled + 1)
            )
        steps = np.diff(
            blocks.levels(chain.states)[[chain.graph.source, chain.graph.target]], axis=0
        )
        if (
            pattern.slope.any()
            or max(np.abs(pattern.jump).max(), np.abs(steps).max()) > 1
            or tail.instance.has_batches
        ):
            raise refusal("its level moves by more than one at a time")
        require(
            "symbolic_states",
            steady * len(tail.phases),
            "The number of states below the regular levels",
        )
        self.top = tail.first_value(steady)
        high = [blocks.symbolic(self.k, jump) for jump in (-1, 0, 1)]
        if blocks.instance.declared.slotted:
            high[1] -= sympy.eye(high[1].rows)
            if any(
                max(map(abs, blocks.every_jump(k))) > 1 for k in range(blocks.lowest, self.top + 3)
            ):
                raise refusal("its level moves by more than one in a slot")
        if any(block.has(self.k) for block in high) and high[0].rows > 1:
            raise refusal("it has several phases, and rates that vary with the level")
        if high[0].is_zero_matrix or high[2].is_zero_matrix:
            raise refusal("its level moves one way only")
        return np.vstack(
            [blocks.states(level) for level in range(blocks.lowest, self.top + 1)]
        ), high

    def _returns(self, down: Matrix, local: Matrix, up: Matrix, eta: Ratio) -> Matrix:
        """The rates at which what rises above the top comes back to it; this also sets R."""
        field, size = self.field, len(up)
        if size == 1:
            self.steps = up[0][0].formula(), down[0][0].formula()
            if not any(step.has(self.k) for step in self.steps):
                self.rate = [[up[0][0] / down[0][0]]]
            return [[field(self.steps[0].subs(self.k, self.top))]]
        if split := _rank_one(down):
            returns = [[sum(line, field.zero) * share for share in split[1]] for line in up]
            stay = [
                [-a - b for a, b in zip(*lines, strict=True)]
                for lines in zip(local, returns, strict=True)
            ]
            self.rate = [_divided(line, stay) for line in up]
            return returns
        if not (split := _rank_one(up)):
            raise refusal("neither its up block nor its down block has rank one")
        stay = [
            [-a - eta * b for a, b in zip(*lines, strict=True)]
            for lines in zip(local, down, strict=True)
        ]
        row = _divided(split[1], stay)
        self._find_root(
            sum((w * u for w, u in zip(row, split[0], strict=True)), -eta), eta.formula()
        )
        self.rate = [[u * w for w in row] for u in split[0]]
        return [_times(line, down) for line in self.rate]

    def _find_root(self, gap: Ratio, eta: sympy.Expr) -> None:
        """eta is the least positive root."""
        point, found = self.blocks.setting.point, []
        for factor, _ in self.field.factors(gap.top)[1]:
            if not factor.has(eta) or factor.subs(eta, 1) == 0:
                continue
            if (values := roots_of(factor, eta)) is None:
                order = sympy.degree(factor, eta)
                raise refusal(f"its rate of decay is a root of a polynomial of degree {order}")
            for value in values:
                z = complex(value.xreplace(point).evalf(30))
                if 0 < z.real < 1 and abs(z.imag) < 1e-20:
                    found.append((z.real, Root(eta, factor, value)))
        if not found:
            raise refusal("the right root can only be told at stable defaults")
        self.root = min(found, key=lambda pair: pair[0])[1]

    def _solve(self, equations: list[Equation]) -> list[Ratio]:
        graph, inside = self.chain.graph, self.chain.inside
        # Above the top, all returns to the top.
        loops = graph.only(graph.target < inside).among(np.arange(graph.size) < inside)
        loops = loops.plus(
            np.repeat(self.last, len(self.last)),
            np.tile(self.last, len(self.last)),
            np.ones(len(self.last) ** 2),
        )
        pinned = int(np.flatnonzero(loops.closed_classes() == 0)[0])
        equations[pinned] = {pinned: self.field.one, None: -self.field.one}
        found: dict[Hashable, Ratio] | None = solve_linear(equations, self.field)
        if found is None:
            raise refusal("its balance equations are singular")
        return [found.get(node, self.field.zero) for node in range(inside)]

    def level_sums(self, begin: int, degree: int) -> tuple[list[list[Any]], list[list[Any]]]:
        """The weights of `begin` levels above the top; and from there on their binomial moments."""
        vector, levels = [self.weights[node] for node in self.last], []
        if self.rate is None:
            return self._hypergeometric(vector[0].formula(), begin, degree)
        for _ in range(begin + 1):
            levels.append(vector := _times(vector, self.rate))
        rest = [[int(i == j) + -x for j, x in enumerate(line)] for i, line in enumerate(self.rate)]
        moments = [_divided(levels.pop(), rest)]
        for _ in range(degree):
            moments.append(_divided(_times(moments[-1], self.rate), rest))
        return levels, moments

    def _hypergeometric(
        self, weight: sympy.Expr, begin: int, degree: int
    ) -> tuple[list[list[Any]], list[list[Any]]]:
        k, levels = self.k, []

        def ratio(level: sympy.Expr) -> sympy.Expr:
            return self.steps[0].subs(k, level) / self.steps[1].subs(k, level + 1)

        for level in range(self.top, self.top + begin + 1):
            levels.append([weight := weight * ratio(level)])
        first = levels.pop()[0]
        parts = sympy.fraction(sympy.cancel(ratio(k + self.top + begin + 1)))
        if not all(part.is_polynomial(k) and sympy.degree(part, k) <= 2 for part in parts):
            raise refusal(
                "its rates are not ratios of linear or quadratic polynomials in the level"
            )
        tops, bottoms = (
            [-root for root in sympy.roots(sympy.Poly(part, k), multiple=True)] for part in parts
        )
        z = sympy.LC(parts[0], k) / sympy.LC(parts[1], k)
        if z == 1 and len(tops) == len(bottoms):
            raise refusal("its probabilities fall off like a power of the level")
        moments = binomial_moments(tops, bottoms, z, degree)
        return levels[:begin], [[first * moment] for moment in moments]
