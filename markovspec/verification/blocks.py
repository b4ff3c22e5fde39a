"""Compares the compiled generator of a model with its symbolic blocks, for `verify`.

Ordered by levels, the generator is a matrix of blocks Q(k, l), the rates from level k to level l.
The library has them in two ways that share no arithmetic: as numbers from the compiler, and as
sympy formulas in the level, which are lambdified here. Phase-type clocks reach the two by different
ways too: as stages, and as rewritten rules. The blocks of the low levels must agree entry by entry.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from markovspec.compiler.block_generator import BlockGenerator
from markovspec.errors import LimitError, ModelError
from markovspec.language.expressions import Values
from markovspec.language.model import Model
from markovspec.support.precision import SMALLEST_FLOAT
from markovspec_backends import lazy_import

MOST_STATES = 3000  # that are compared
LARGEST_MODEL = 20 * MOST_STATES  # states below the repeating levels; a larger matrix is not built
MOST_LEVELS = 100
# This many levels are compared beyond the last change in the form of the rules, and jumps over up
# to this many levels.
MARGIN = 4


class BlockDifference(NamedTuple):
    largest: float  # relative difference of a rate
    levels: int  # how many were compared


def block_difference(
    model: Model, values: Values, compiled: BlockGenerator
) -> BlockDifference | None:
    """How far the two generators differ. None if the model has no symbolic blocks, or is too
    large."""
    with lazy_import:
        from markovspec.symbolic.generator.generator import generator

    if compiled.window is not None and compiled.window.inside > LARGEST_MODEL:
        return None
    try:
        return _compare(generator(model, values), compiled)
    except (ModelError, LimitError):
        return None


def _compare(symbolic: Any, compiled: BlockGenerator) -> BlockDifference:
    block = symbolic.lambdify()
    top = _top_level(compiled)
    # Within a slot the level may pass the cut and come down again, so levels near it lack moves.
    spare = MARGIN if top is not None and compiled.instance.time.is_discrete else 0
    numeric = compiled.matrix(None if top is None else top + spare)
    levels = np.unique(numeric.levels[:MOST_STATES])
    if compiled.open or len(numeric.levels) > MOST_STATES:
        levels = levels[: -1 - spare]  # the last one is cut short
    row_of = {state: row for row, state in enumerate(map(tuple, numeric.states.tolist()))}
    rows = {
        level: [row_of.get(tuple(state.values())) for state in symbolic.states(level)]
        for level in levels[:MOST_LEVELS].tolist()
    }
    largest = 0.0
    for source, target in itertools.product(rows, rows):
        if abs(source - target) > MARGIN or None in rows[source] + rows[target]:
            continue
        from_compiler = numeric.matrix[rows[source]][:, rows[target]].toarray()
        from_formulas = block(source, target)
        gaps = np.abs(from_compiler - from_formulas) / (np.abs(from_formulas) + SMALLEST_FLOAT)
        largest = max(largest, gaps[from_formulas >= 0].max(initial=0))  # all but the diagonal
    return BlockDifference(largest, len(rows))


def _top_level(compiled: BlockGenerator) -> int | None:
    """Where to cut the compiled generator; None if it is finite."""
    if not compiled.open:
        return None
    tail = compiled.tail
    last_change = tail.first_value(min(tail.horizon, MOST_LEVELS)) if tail else 0
    return max(last_change, *compiled.instance.start) + MARGIN
