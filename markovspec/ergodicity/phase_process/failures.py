"""The ways in which an attempt to derive a stability condition can stop.

None reaches the user: the attempt is repeated in another form, or the condition is "undecided".
"""

from __future__ import annotations

import sympy


class GiveUp(Exception):
    """The method does not apply. The argument says why, as a clause for the user."""


class WholeLawMatters(GiveUp):
    """A general clock enters neither through its mean nor through its transform. If its law is of
    phase type, the attempt can be repeated with its phases as variables."""

    def __init__(self, rule_name: str) -> None:
        super().__init__(
            f'the whole law of the time of rule "{rule_name}" matters, not only its mean, and its '
            "transform gives no formula here"
        )


class Periodic(Exception):
    """The rules repeat only after several values of the unbounded variable, as with n % 2. The
    attempt can be repeated with that many values as one level."""


class Split(Exception):
    """Whether `gap` is at least 0 differs within the set of phases that is being read, as c - j - 1
    does in 0 <= j <= c. That set must be cut in two."""

    def __init__(self, gap: sympy.Expr) -> None:
        super().__init__()
        self.gap = gap
