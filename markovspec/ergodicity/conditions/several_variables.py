"""The stability condition of a model with several unbounded variables, such as queues in series.

The proof, in `lyapunov.orthant`, takes the states and transitions from the default values. So every
symbol that could change them, such as a number of servers, gets its value here, and is listed as an
assumption. Rates and probabilities stay symbols.

The proof gives a sufficient and a necessary condition. They are checked against the numeric verdict
at a point near the defaults. If they are the same, that is the stability condition.
"""

from __future__ import annotations

import functools

import sympy

from markovspec.ergodicity.lyapunov.orthant import orthant_proof
from markovspec.ergodicity.phase_process.failures import GiveUp
from markovspec.ergodicity.phase_process.high_level import HighLevel
from markovspec.ergodicity.reachability.shaping import shaping_symbols
from markovspec.errors import LimitError
from markovspec.symbolic.algebra.assumptions import NeedsValues
from markovspec.symbolic.algebra.budget import bounded
from markovspec.symbolic.algebra.setting import Setting, with_fixed_edges

from .finite_means import assume_means_of_batches, assume_means_of_clocks
from .record import (
    Derivation,
    Premises,
    holds_at_point,
    in_the_users_symbols,
    numeric_verdict,
    undecided,
)


def derive_for_several_variables(setting: Setting, effort: float) -> Derivation:
    """The derivation, which is begun again whenever it asks for the values of more symbols."""
    setting = with_fixed_edges(setting)
    while True:
        try:
            return bounded(functools.partial(_derive, setting, effort), effort)
        except NeedsValues as need:
            if need.names.isdisjoint(setting.free):
                return Derivation(None, "the rules far out cannot be written as formulas")
            setting = setting.fixing(need.names)
        except (GiveUp, LimitError) as error:
            return undecided(error)


def _derive(setting: Setting, effort: float) -> Derivation:
    assumed = setting.new_assumptions()
    shaping = shaping_symbols(setting, assumed)
    if shaping:
        raise NeedsValues(*map(sympy.Symbol, shaping))
    proof = orthant_proof(HighLevel(setting, assumed, period=1, assumes_thresholds=False), effort)
    assume_means_of_clocks(setting, assumed)
    assume_means_of_batches(setting, assumed)
    sufficient = in_the_users_symbols(proof.sufficient, proof.high)
    necessary = in_the_users_symbols(proof.necessary, proof.high)
    verdict = numeric_verdict(setting)
    if verdict.stable:
        agrees = holds_at_point(necessary, setting)
    else:
        agrees = not holds_at_point(sufficient, setting)
    if not agrees:
        raise GiveUp("the condition and the numeric verdict disagree")
    premises = Premises(setting, assumed)
    if sufficient == necessary and (sufficient.free_symbols or verdict.stable is not None):
        return Derivation(sufficient, verdict.reason, premises, proof)
    if proof.criterion.necessary:
        reason = "the drift along an axis has no formula"
    else:
        reason = "it is not known that the chain can get far in every direction"
    if sufficient is sympy.false and necessary is sympy.true:  # these say nothing
        return Derivation(None, reason)
    return Derivation(
        None,
        reason,
        premises,
        proof,
        sufficient=None if sufficient is sympy.false else sufficient,
        necessary=None if necessary is sympy.true else necessary,
    )
