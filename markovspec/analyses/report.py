"""The report that comes with each numeric result: how a Markov chain was solved, and how well.

Stationary distributions, transients, passage times and waits all have a `report`. It only holds
facts that the analysis has worked out, and prints them as a table. Stored pickles name this class
and its fields.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from markovspec.support.display import Rows, Tabular, spell


@dataclass(frozen=True, repr=False)
class Report(Tabular):
    """What an analysis did, and how far to trust it.

    Attributes
    ----------
    method : str
        The algorithm that was used.
    structure : str
        The block structure of the generator, such as "QBD" or "LDQBD".
    levels, states : int
        The size of the part of the chain that was written out.
    residual : float
        The share of the probability flow that does not balance.
    error : float
        An estimate of the largest relative error, by truncation and rounding, of the answers
        given so far. It is an `mpmath.mpf` if it is too small for a float.
    numbers : str
        The number system in which the work was done, which may be wider than that of the answers.
    stability : str
        The verdict on stability, with its reason.
    """

    method: str
    structure: str
    levels: int
    states: int
    residual: float
    error: float
    numbers: str
    stability: str

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        return (), [(name, spell(value, 2)) for name, value in vars(self).items()], ""

    def summary(self) -> str:
        """The structure, the method and the error, in one line."""
        return f"{self.structure}; {self.method}; estimated relative error {spell(self.error, 1)}"
