"""Names for the long parts that are repeated in formulas, as a paper writes "where A = ...".

The input is a set of sympy formulas. The part whose naming saves the most operations is named
first, and so on, until no part that occurs twice is long enough to be worth a name.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping

import sympy

from .printing import unused

WORTH_A_NAME = 5  # operations in a part that occurs more than once
MOST_NAMES = 12  # a reader keeps no more in mind
LETTERS = "A B C D F G H J K L M"  # without E and I, which are constants in sympy


def length(expr: sympy.Basic) -> int:
    """The number of operations in a formula."""
    return int(sympy.count_ops(expr))


def with_names(
    formulas: Mapping[str, sympy.Basic], taken: Collection[str]
) -> tuple[dict[str, sympy.Basic], dict[sympy.Symbol, sympy.Expr]]:
    """The formulas with names for their repeated parts; and the part that each name stands for.

    No name is one of `taken`. A part may hold names that come after its own.
    """
    shortened = dict(formulas)
    meanings: dict[sympy.Symbol, sympy.Expr] = {}
    while len(meanings) < MOST_NAMES:
        part = _most_worth_naming([*shortened.values(), *meanings.values()])
        if part is None:
            break
        name = sympy.Symbol(unused(LETTERS, {*taken, *map(str, meanings)}))
        shortened = {key: formula.xreplace({part: name}) for key, formula in shortened.items()}
        meanings = {key: meaning.xreplace({part: name}) for key, meaning in meanings.items()}
        meanings[name] = part
    return shortened, meanings


def _most_worth_naming(formulas: list[sympy.Basic]) -> sympy.Expr | None:
    """The repeated part whose name would save the most operations, if one is long enough."""
    bound = bound_variables(formulas)
    occurrences = Counter(
        part
        for formula in formulas
        for part in sympy.preorder_traversal(formula)
        if _can_be_named(part) and not part.free_symbols & bound
    )
    savings = {
        part: (count - 1) * length(part)
        for part, count in occurrences.items()
        if count > 1 and length(part) >= WORTH_A_NAME
    }
    if not savings:
        return None
    return max(savings, key=lambda part: (savings[part], sympy.default_sort_key(part)))


def bound_variables(formulas: Iterable[sympy.Basic]) -> set[sympy.Symbol]:
    """The variables of all integrals, sums and products in the formulas."""
    return {
        variable
        for formula in formulas
        for part in formula.atoms(sympy.Integral, sympy.Sum, sympy.Product)
        for variable in part.variables
    }


def _can_be_named(part: sympy.Basic) -> bool:
    """Sums and functions can. Of a product or a reciprocal, the factors are named instead."""
    if not isinstance(part, sympy.Expr) or not part.args:
        return False
    return not (part.is_Mul or (part.is_Pow and part.exp.is_negative))
