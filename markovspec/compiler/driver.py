"""The compiler's pipeline, from a model and its values to a block generator.

1. The reductions rewrite the declared model as a core model: continuous time, plain rules, and at
   most one running clock.
2. The survey finds the reachable states, which variables take infinitely many values in them, and
   from which level on the blocks of the generator repeat.
3. The block generator then writes out finite parts of the generator, as the methods ask for them.
"""

from markovspec.compiler.levels.state_space import survey
from markovspec.compiler.reductions.core import reduce_to_core
from markovspec.compiler.reductions.geometric_batches import expand_batches
from markovspec.compiler.states.chain import FLOATS
from markovspec.core.model import CoreModel
from markovspec.core.source import Source
from markovspec.language.expressions import Values
from markovspec.language.model import Model
from markovspec.support.precision import within_memory

from .block_generator import BlockGenerator


def compile_model(model: Model, values: Values, start: Values = None) -> BlockGenerator:
    """The generator of a model that is run from `start`, or else from its own start."""
    return compile_rules(Source.of(model).with_start(start), values)


def compile_rules(model: Source | CoreModel, values: Values = None) -> BlockGenerator:
    """The generator of a declared model, or of one that is reduced already, at `values`."""
    with FLOATS.context(), within_memory():
        if isinstance(model, Source):
            instance = reduce_to_core(model.with_values(values))
        else:
            instance = model.bound(values)
        return BlockGenerator(**vars(survey(instance)))


def in_single_steps(generator: BlockGenerator, least_ratio: float = 0) -> BlockGenerator:
    """The generator with geometric batches taken one customer at a time, where that can be done.

    It then has one more variable, and states in which no time passes. Batches whose masses fall by
    a ratio of at most `least_ratio` are short, and stay as they are. So do all batches if the start
    is random, since that `initial` law is one on the present states.
    """
    if not generator.instance.has_batches or generator.initial:
        return generator
    with FLOATS.context():
        reduced = expand_batches(generator, least_ratio)
    return generator if reduced is None else compile_rules(reduced)
