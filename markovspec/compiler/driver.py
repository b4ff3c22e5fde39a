"""The compiler's pipeline, from a model and its values to a block generator."""

from dataclasses import replace

from markovspec.compiler.levels.state_space import survey
from markovspec.compiler.reductions.core import reduce_to_core
from markovspec.compiler.reductions.geometric_batches import expand_batches
from markovspec.compiler.states.chain import FLOATS
from markovspec.language.declaration import Declaration
from markovspec.language.expressions import Values
from markovspec.language.instance import instantiate
from markovspec.language.model import Model, declaration_of, read_state
from markovspec.support.precision import within_memory

from .block_generator import BlockGenerator


def compile_model(model: Model, values: Values, start: Values = None) -> BlockGenerator:
    """The generator of a model that is run from `start`, or else from its own start."""
    declared = declaration_of(model)
    if start is not None:
        declared = replace(declared, start={**declared.start, **read_state(declared, start)})
    return compile_declared(declared, values)


def in_single_steps(generator: BlockGenerator, least_ratio: float = 0) -> BlockGenerator:
    """The generator with geometric batches taken one customer at a time, where that can be done.

    It then has one more variable, and states in which no time passes.
    """
    if not generator.instance.has_batches or generator.initial:
        return generator
    with FLOATS.context():
        reduced = expand_batches(generator, least_ratio)
    return generator if reduced is None else compile_declared(reduced)


def compile_declared(declared: Declaration, values: Values = None) -> BlockGenerator:
    with FLOATS.context(), within_memory():
        instance = instantiate(declared, values)  # rules in the variables alone, and clocks
        instance = reduce_to_core(instance)  # continuous time, and one clock running at most
        space = survey(instance)  # the reachable states, and the phases of the repeating levels
        return BlockGenerator(**vars(space))  # which writes out blocks as methods ask for them
