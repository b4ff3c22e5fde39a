"""EXPECTED FAILURES: faults of the package that the grid has found, and that are not mended yet.

The cells that an entry covers are not run. This list must be empty in a release.
"""

from .refusals import Refusal


def fault(checks, models, what):
    """`checks` and `models` are as in a `Refusal`."""
    return Refusal(checks, models, Exception, "", what, "")


KNOWN_FAULTS = []
