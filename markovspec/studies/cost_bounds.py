"""A lower bound on the objective of `optimize`, from its expression alone, without a solve.

The objective is an expression in parameters, in stationary means of the model's measures, and in
results of a waiting time. Each of these is known to lie in an interval:

- a real parameter that is searched, in its range;
- the mean of a measure, between the least and the largest value that the measure takes while each
  variable stays within its declared range. So a mean queue length is at least 0;
- a probability of a wait, between 0 and 1, and its other results from 0 on.

Interval arithmetic then bounds the objective. For "5 * c + queue" that gives 5 c, so once a cost of
63 has been found, no c above 12 needs a solve. Nothing is assumed to be monotone or convex.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

from markovspec.errors import ModelError
from markovspec.language.binding import bind, bind_box, resolve
from markovspec.language.declaration import Declaration
from markovspec.language.expressions import Expr, evaluate, to_float
from markovspec.large_levels.changes.ranges import INFINITY, Range, RangeArithmetic
from markovspec.support.questions import WAIT, read_question

BITS = 128  # so many more than a float has that rounding outward does not show in the bound
_ANY = Range(-INFINITY, INFINITY)
_WAIT_PROBABILITIES = ("cdf", "sf", "probability", "count_pmf", "count_sf")


def least_value(
    cost: Expr,
    declared: Declaration,
    ranges: Mapping[str, tuple[float, float]],
    wait_questions: Mapping[str, str],
) -> float:
    """The bound: -inf if there is none, and inf if the values of the parameters are faulty.

    `ranges` has the ends of each real parameter that is searched. `wait_questions` has, for each
    name that stands for a result of the wait, its question, such as "cdf(1/3)".
    """
    try:
        constants = resolve(declared, keep=frozenset(ranges))
        bound_cost = bind(cost, constants)
        if not bound_cost.names:
            exact = to_float(evaluate(bound_cost))
            return math.inf if math.isnan(exact) else exact
        measures = {
            name: bind(declared.measures[name], constants)
            for name in bound_cost.names & declared.measures.keys()
        }
        box = bind_box(declared, constants)
    except ModelError:  # with real parameters, the fault may be only that they are not bound
        return -math.inf if ranges else math.inf

    searched = {name: Range(*ends) for name, ends in ranges.items()}
    variables = {
        name: Range(low, INFINITY if high is None else high)
        for name, low, high in zip(box.names, box.low, box.high, strict=True)
    }
    in_a_state = RangeArithmetic(searched | variables, BITS)
    results = {name: in_a_state.bounds(measure) or _ANY for name, measure in measures.items()}
    for name, question in wait_questions.items():
        is_probability = read_question(question, WAIT).name in _WAIT_PROBABILITIES
        results[name] = Range(0, 1 if is_probability else INFINITY)
    of_cost = RangeArithmetic(searched | results, BITS).bounds(bound_cost) or _ANY
    return float(of_cost.low)
