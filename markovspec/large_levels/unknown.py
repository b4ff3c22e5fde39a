"""The ways in which the analysis of an expression at large levels can end without an answer.

The level is an integer variable n that grows beyond all bounds, such as the length of a queue.
Nothing is ever guessed from the values at some large n: what cannot be derived raises `Unknown`.
"""


class Unknown(Exception):
    """What the expression does at large levels was not derived. The argument says why."""


class Undefined(Unknown):
    """The expression has no value at large levels, as with the logarithm of -n."""


class Periodic(Unknown):
    """The expression has a different form in each residue class of the level, as n % 3 has.

    It can be expanded again in one class modulo `period`.
    """

    def __init__(self, period: int) -> None:
        super().__init__(f"it repeats only after {period} levels")
        self.period = period


class TooFewTerms(Unknown):
    """All the terms that were computed have cancelled. A longer expansion may succeed."""

    def __init__(self) -> None:
        super().__init__("all the terms that were computed cancel")
