"""EXPECTED FAILURES: faults of the package that the grid has found, and that are not mended yet.

The cells that an entry covers are not run. This list must be empty in a release.
"""

from .refusals import Refusal


def fault(checks, models, what):
    """`checks` and `models` are as in a `Refusal`."""
    return Refusal(checks, models, Exception, "", what, "")


KNOWN_FAULTS = [
    fault("proved_means", "slow_state", "the interval does not become narrow"),
    fault("stationary", "two_unbounded+growing_family", "slow"),
    fault("closed_form", "batches", "the self-check takes p above 1"),
    fault("passage_down", "slow_state", "the slow state is missed"),
]
