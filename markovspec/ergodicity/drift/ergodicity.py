"""Is a model stable at given parameter values? This is the one decision that all analyses use.

A finite chain is. For an infinite one the drift far from the origin decides, and this module only
picks the argument that fits the shape of the state space:

- One unbounded variable, the level, whose high values all have the same transitions: its mean rates
  up and down are compared as it grows (`one_variable`, and `clocks` for general times).
- The same with rules that change very far out, as at 10**18 (`far_changes`).
- The same with families of jumps that grow with the level, such as binomial catastrophes: they are
  replaced by their mean jumps (below).
- Several unbounded variables: weighted sums of them that have one drift in a region (`orthant`).

Two checks surround these. A chain *stalls*, even a finite one, if it keeps returning to a random
time of infinite mean, or only to times of zero. And a downward drift is not enough if a batch from
a low level is so long that the way back has an infinite mean.

Each argument is derived from the expressions in the rules, and none from their values at some high
level. Where no argument applies, the verdict is "undecided", with the reason.
"""

import numpy as np

from markovspec.compiler.driver import compile_rules
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.states.chain import FLOATS
from markovspec.large_levels import Unknown
from markovspec_backends import lazy_import

from .clocks import stall, tail_verdict
from .far_changes import far_verdict
from .heavy_tails import after_long_jumps
from .verdict import Verdict

# Falls by a share p of the level change log(n) by log(1 - p), and their mean jumps by -p. No share
# in use makes the ratio of the two larger than this.
_STRONGER_JUMPS = 2**30


def check_ergodicity(space: StateSpace) -> Verdict:
    """The verdict on the chain that has this state space."""
    if reason := stall(space):
        return Verdict(False, reason, proved=True, stalls=True)
    if not space.open:
        return Verdict(True, "the chain is finite", proved=True)
    verdict = _by_drift(space)
    return after_long_jumps(space, verdict) if verdict.stable else verdict


def _by_drift(space: StateSpace) -> Verdict:
    """The verdict from the far states alone."""
    if len(space.open) > 1:
        with lazy_import:
            from .orthant.decision import orthant_verdict
        return orthant_verdict(space)
    if space.tail is None:
        return _by_mean_jumps(space)
    try:
        with np.errstate(all="ignore"), FLOATS.context():
            has_far_changes = bool(space.tail.far_breakpoints)
            return far_verdict(space.tail) if has_far_changes else tail_verdict(space.tail)
    except Unknown as reason:
        return Verdict(None, f"the drift at high levels was not derived: {reason}")


def _by_mean_jumps(space: StateSpace) -> Verdict:
    """The verdict with each family of long falls replaced by short ones of the same mean.

    One long fall does more than such short ones, but only by a bounded factor. So the model is
    stable if the new one is, and unstable if the new one stays so with far more short falls.
    """
    with lazy_import:
        from markovspec.compiler.reductions.mean_jumps import with_mean_jumps

    with FLOATS.context():
        reduced = with_mean_jumps(space)
    if reduced is None:
        return Verdict(None, space.reason)

    def with_strength(strength: int) -> Verdict:
        reduced_space = compile_rules(reduced.model, {reduced.strength: strength})
        return (
            check_ergodicity(reduced_space) if reduced_space.tail else Verdict(None, space.reason)
        )

    verdict = with_strength(1)
    is_confirmed = verdict.stable is not False or with_strength(_STRONGER_JUMPS).stable is False
    # If the mean jumps leave the level at rest, rare jumps far from the mean could decide.
    if is_confirmed and verdict.rates != (0, 0):
        return verdict
    return Verdict(None, f"{verdict.reason}, but {space.reason}, and its mean jump does not decide")
