"""The chain of reductions, from a declared model to its core model.

Each link removes one feature of the language by adding variables, and does nothing to a model
that lacks the feature:

1. a law that reads the state becomes one clock for each law that it can be;
2. copies of a phase-type clock become the counts of the clocks in each phase;
3. discrete time becomes continuous, with a variable for whose turn it is in the slot;
4. of clocks that run at the same time, all but one become a variable for their phase.

Closing the reduction then turns each pause into a guard. A new feature of the language is a new
link here, and no analysis needs to know of it.
"""

from dataclasses import replace

from markovspec.core.model import CoreInstance
from markovspec.core.source import Source
from markovspec.language.instance import instantiate

from .concurrent_clocks import check_outcomes, expand_concurrent_clocks
from .copies import count_copies
from .reduction import Reduction
from .slots import take_turns
from .state_laws import FIRST_REACH, split_laws


def reduce_to_core(source: Source, reach: int = FIRST_REACH) -> CoreInstance:
    """The core model of `source`, at the defaults of its parameters.

    `reach` only matters to a law that keeps changing with an unbounded variable: that many values
    of the variable get their true law.
    """
    if _has_rewritten_clocks(source):
        instantiate(source)  # a fault in a rule or a law is reported before they are rewritten
    reduction = Reduction(source)
    check_outcomes(reduction)
    split_laws(reduction, reach)
    count_copies(reduction)
    if source.slotted:
        take_turns(reduction)  # each clock runs in its own turn, so no two run together
    else:
        expand_concurrent_clocks(reduction)
    return reduction.instance()


def _has_rewritten_clocks(source: Source) -> bool:
    """May a reduction read the model's laws or rewrite its probabilities?"""
    clocks = [rule for rule in source.rules if rule.after is not None]
    if source.slotted or len(clocks) > 1:
        return True
    return any(
        rule.pause
        or rule.copies
        or not set(source.names).isdisjoint(getattr(rule.after, "names", ()))
        for rule in clocks
    )


def with_true_laws(instance: CoreInstance, tops: dict[int, float]) -> CoreInstance:
    """The instance with its true law for each clock that starts within a truncation.

    `tops` gives the last value that is kept of each unbounded variable, by its position. This only
    changes a model with a law that keeps changing with such a variable.
    """
    model = instance.model
    if model.memory is None:
        return instance
    source = model.user.source
    source = replace(
        source, parameters={name: model.parameters[name] for name in source.parameters}
    )
    reach = int(tops[instance.names.index(model.memory)]) + 1
    return replace(reduce_to_core(source, reach), other_starts=instance.other_starts)
