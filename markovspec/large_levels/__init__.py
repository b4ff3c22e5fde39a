"""What an expression of the model language does as one variable, the level, grows.

`Breakpoints` finds the levels at which it changes its form, and `expand` its asymptotic expansion
beyond the last of them. Both are derived from the expression, never from its values at some large
level. What cannot be derived is `Unknown`, with the reason. See docs/large-levels.md.
"""

from .asymptotics.constants import NUMBERS, Constant, Constants
from .asymptotics.expansion import Expansion
from .asymptotics.level import LargeLevel, expand, expansions
from .asymptotics.scales import Scale, Term, power_of_level
from .changes.breakpoints import FARTHEST, Breakpoints
from .changes.degree import degree
from .unknown import Periodic, TooFewTerms, Undefined, Unknown

__all__ = [
    "FARTHEST",
    "NUMBERS",
    "Breakpoints",
    "Constant",
    "Constants",
    "Expansion",
    "LargeLevel",
    "Periodic",
    "Scale",
    "Term",
    "TooFewTerms",
    "Undefined",
    "Unknown",
    "degree",
    "expand",
    "expansions",
    "power_of_level",
]
