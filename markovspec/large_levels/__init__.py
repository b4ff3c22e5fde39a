"""What an expression of the model language does as one variable, the level, grows.

`Breakpoints` finds the levels at which it changes its form, and `expand` its asymptotic expansion
beyond the last of them. Both are derived from the expression, never from its values at some large
level. What cannot be derived is `Unknown`, with the reason. See docs/large-levels.md.
"""

from .asymptotics.constants import NUMBERS, Constant, Constants, Numbers
from .asymptotics.expansion import Expansion
from .asymptotics.level import LargeLevel, expand, expansions
from .asymptotics.scales import Scale, Term, power_of_level
from .asymptotics.series import Series, SeriesRing
from .changes.breakpoints import FARTHEST, Breakpoints
from .changes.degree import degree
from .leading_terms import leading_terms
from .unknown import Periodic, TooFewTerms, Undefined, Unknown

__all__ = [
    "FARTHEST",
    "NUMBERS",
    "Breakpoints",
    "Constant",
    "Constants",
    "Expansion",
    "LargeLevel",
    "Numbers",
    "Periodic",
    "Scale",
    "Series",
    "SeriesRing",
    "Term",
    "TooFewTerms",
    "Undefined",
    "Unknown",
    "degree",
    "expand",
    "expansions",
    "leading_terms",
    "power_of_level",
]
