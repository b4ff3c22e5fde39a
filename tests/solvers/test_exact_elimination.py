"""Gaussian elimination over an exact field, here the rationals."""

import random
from fractions import Fraction

import pytest

from markovspec.solvers.exact_elimination import Elimination, solve_linear

ONE = Fraction(1)


def equation(constant=0, **coefficients):
    return {None: Fraction(constant)} | {name: Fraction(x) for name, x in coefficients.items()}


@pytest.mark.parametrize("priority", [None, lambda unknown: -unknown])
def test_a_planted_solution_is_found_among_redundant_equations(priority):
    draw = random.Random(1)
    planted = {i: Fraction(draw.randint(-9, 9), draw.randint(1, 9)) for i in range(12)}
    equations = []
    for i in range(20):
        row = {j: Fraction(draw.randint(1, 5)) for j in draw.sample(range(12), 3)}
        row[i % 12] = Fraction(20)  # dominant, so that the first twelve rows are independent
        equations.append(row | {None: -sum(row[j] * planted[j] for j in row)})
    assert solve_linear(equations, ONE, priority=priority) == planted | {None: 1}


@pytest.mark.parametrize("priority", [None, str])
def test_a_contradiction_has_no_solution(priority):
    equations = [equation(-1, x=1, y=1), equation(-3, x=2, y=2)]
    assert solve_linear(equations, ONE, priority=priority) is None


def test_the_unknown_of_highest_priority_stays_free():
    assert solve_linear([equation(-4, x=1, y=2)], ONE, priority="yx".index) == {None: 1, "y": 2}


def test_solved_unknowns_are_expressed_in_the_free_ones():
    elimination = Elimination()
    equations = [equation(x=1, y=-2), equation(-1, y=1, t=-3)]
    assert elimination.solve_sparsest_first(equations, may_eliminate=lambda name: name != "t")
    elimination.back_substitute()
    assert elimination.solved == {"x": {None: 2, "t": 6}, "y": {None: 1, "t": 3}}
    assert elimination.reduced(equation(x=1, t=-6)) == {None: 2}
