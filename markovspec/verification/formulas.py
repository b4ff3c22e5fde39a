"""The compiled generator against the lambdified symbolic blocks, which share no arithmetic with it.

Phase-type clocks reach the two by different ways too: as stages, and as rewritten rules.
"""

import itertools

import numpy as np

from markovspec.compiler.block_generator import BlockGenerator
from markovspec.errors import LimitError, ModelError
from markovspec.language.expressions import Values
from markovspec.language.model import Model
from markovspec.support.precision import SMALLEST_FLOAT
from markovspec_backends import lazy_import

MOST_STATES = 3000  # that are compared
LEVELS = 4  # beyond the last one at which the rules change their form


def block_difference(
    model: Model, values: Values, compiled: BlockGenerator
) -> tuple[float, int] | None:
    """The largest relative difference of a rate, and the number of levels that were compared.

    None if the model has no symbolic blocks.
    """
    with lazy_import:
        from markovspec.symbolic.generator.generator import generator

    tail, window = compiled.tail, compiled.window
    if window is not None and window.inside > 20 * MOST_STATES:
        return None
    try:
        symbolic = generator(model, values)
        block, top = symbolic.lambdify(), tail.first_value(min(tail.horizon, 100)) if tail else 0
        found = compiled.matrix(
            max(top, *compiled.instance.start) + LEVELS if compiled.open else None
        )
        levels = np.unique(found.levels[:MOST_STATES])[
            : -1 if compiled.open or len(found.levels) > MOST_STATES else None
        ]
        number = {state: row for row, state in enumerate(map(tuple, found.states.tolist()))}
        rows = {
            k: [number.get(tuple(s.values()), -1) for s in symbolic.states(k)]
            for k in levels[:100].tolist()
        }
        worst = 0.0
        for k, l in itertools.product(rows, rows):  # noqa: E741
            if abs(k - l) <= LEVELS and -1 not in rows[k] + rows[l]:
                ours, theirs = found.matrix[rows[k]][:, rows[l]].toarray(), block(k, l)
                gaps = np.abs(ours - theirs) / (np.abs(theirs) + SMALLEST_FLOAT)
                worst = max(worst, gaps[theirs >= 0].max(initial=0))
    except (ModelError, LimitError):
        return None
    return worst, len(rows)
