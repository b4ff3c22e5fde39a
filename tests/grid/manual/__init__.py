"""The numbers of the manual, against values that are found without the package.

`numbers.py` finds the numbers in a page and in the output of its examples. `values.py` has, for
each page, the values that they must be among, and what its prose states in round figures.
"""

import functools

from .numbers import printed_numbers, shown_numbers
from .values import PAGES, Statement

__all__ = ["printed_numbers", "shown_numbers", "unconfirmed", "wrong_statements"]


@functools.cache
def _facts(name):
    return list(PAGES[name]()) if name in PAGES else []


def unconfirmed(page, numbers):
    """Those of the numbers that are none of the page's values."""
    if page.stem == "performance":  # measured times
        return []
    facts = _facts(page.stem)
    values = [fact for fact in facts if not isinstance(fact, Statement)]
    stated = " ".join(fact.words for fact in facts if isinstance(fact, Statement))
    return [
        f"{number.text}, in: {number.line}"
        for number in numbers
        if not (any(map(number.is_value, values)) or (number.in_prose and number.text in stated))
    ]


def wrong_statements(page, text):
    """The statements that are false, or that the page no longer makes."""
    prose = " ".join(text.split())
    statements = [fact for fact in _facts(page.stem) if isinstance(fact, Statement)]
    return [x.words for x in statements if not (x.holds and x.words in prose)]
