"""EXPECTED FAILURES: faults of the package that the grid has found, and that are not mended yet.

The cells that an entry covers are not run. This list must be empty in a release.
"""

from .refusals import Refusal


def _fault(checks, models, what):
    return Refusal(checks, models, Exception, "", what, "")


KNOWN_FAULTS = [
    _fault("closed_form stability certify", "infinite+power_of_level", "a number is too large"),
    _fault("closed_form stability", "infinite+patience_clocks", "undecided"),
    _fault("*", "slow_state", "the slow state is missed"),
    _fault("*", "two_unbounded+growing_family", "slow"),
    _fault("closed_form", "finite+real_functions", "slow"),
]
