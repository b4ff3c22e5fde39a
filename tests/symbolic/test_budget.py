"""The bounds on the work of computer algebra."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import sympy

import markovspec as ms
from markovspec.symbolic.algebra import budget

x, y = sympy.symbols("x y")
MANY = sum(sympy.symbols("a:20"))


@pytest.mark.parametrize("step", [budget.expand, budget.cancel, budget.short])
@pytest.mark.parametrize("huge", [MANY**30 + 1, 1 / (MANY**30 + 1), sympy.exp((x + y) ** 10**6)])
def test_a_step_with_too_many_terms_is_refused_before_it_is_taken(step, huge):
    with pytest.raises(ms.LimitError, match="symbolic_terms"):
        step(huge)


def test_like_terms_are_not_counted_twice():
    rising = sympy.Mul(*(x + k for k in range(1, 31)))
    assert budget.expand(rising).subs(x, 0) == sympy.factorial(30)


def test_a_high_degree_is_not_factored():
    assert budget.factor(x**2 - y**2) == (x - y) * (x + y)
    with pytest.raises(ms.LimitError, match="degree"):
        budget.factor(x**1000 - y**1000)


def test_endless_small_steps_are_stopped_in_any_thread(limit):
    def endless():
        while True:
            budget.expand(x * (x + 1))

    limit("symbolic_terms", 20)
    with ThreadPoolExecutor() as pool, pytest.raises(ms.LimitError, match="symbolic_terms"):
        pool.submit(budget.bounded, endless).result()


def test_the_steps_of_an_inner_task_count_for_the_outer_one(limit):
    limit("symbolic_terms", 20)
    with pytest.raises(ms.LimitError, match="more steps"):
        budget.bounded(lambda: [budget.bounded(lambda: budget.spend(2000)) for _ in range(3)])


def test_a_debugger_keeps_its_trace_function():
    assert budget.bounded(sys.gettrace) is sys.gettrace()
