"""Formulas as a paper would print them: factored, split into a few terms, and with named parts."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import sympy

from .printing import unused
from .rational_functions import Field, Ratio

Sign = Callable[[sympy.Expr], bool]  # is this negative at a typical point?
MOST_TERMS = 1500  # a longer formula is only factored
WORTH_A_NAME = 5  # operations in a part that occurs more than once


def length(expr: sympy.Basic) -> int:
    return int(sympy.count_ops(expr))


def short(expr: sympy.Expr, is_negative: Sign) -> sympy.Expr:
    """An equal formula with few operations, whose sums are positive at a typical point."""
    return _short(Field([expr], 30)(expr), is_negative)


def _cost(value: Ratio) -> int:
    """About the number of operations in the factored form."""
    factors = (factor for part in (value.top, value.bottom) for factor, _ in _factored(part)[1])
    return sum(sum(1 for e in powers if e) or 1 for factor in factors for powers in factor.monoms())


def _factored(polynomial: Any) -> Any:
    return (
        polynomial.factor() if polynomial.total_degree() <= 30 else polynomial.factor_squarefree()
    )


def _splits(field: Field, polynomial: Any) -> Iterable[tuple[Ratio, Ratio]]:
    """For each variable, the terms with its highest power and the rest; and those without it."""
    terms = polynomial.to_dict()
    for place, degree in enumerate(map(int, polynomial.degrees())):
        for least in {1, degree} if degree else ():
            own = field.context.from_dict({k: c for k, c in terms.items() if k[place] >= least})
            if own != polynomial:
                yield Ratio(field, own, field.unit), Ratio(field, polynomial - own, field.unit)


def _short(value: Ratio, is_negative: Sign) -> sympy.Expr:
    field = value.field
    if not value:
        return sympy.S.Zero
    (a, tops), (b, bottoms) = map(_factored, (value.top, value.bottom))
    largest = max((factor for factor, power in tops if power == 1), key=len, default=field.unit)
    if 2 < len(largest) <= MOST_TERMS:
        rest = value / Ratio(field, largest, field.unit)
        pairs = list(_splits(field, largest))
        inside = min((_cost(x) + _cost(y) for x, y in pairs), default=0) + _cost(rest)
        apart = min(
            ((_cost(x * rest) + _cost(y * rest), k) for k, (x, y) in enumerate(pairs)),
            default=(inside, 0),
        )
        if apart[0] < inside:
            return sympy.Add(*(_short(part * rest, is_negative) for part in pairs[apart[1]]))
    number, factors = sympy.Rational(int((a / b).p), int((a / b).q)), []
    for polynomial, power in [*tops, *((factor, -e) for factor, e in bottoms)]:
        if len(polynomial) > 1 and is_negative(field.expression(polynomial)):
            polynomial, number = -polynomial, number * (-1) ** abs(int(power))
        factors.append(_gathered(field, polynomial, is_negative) ** int(power))
    return sympy.Mul(number, *factors)


def _gathered(field: Field, polynomial: Any, is_negative: Sign) -> sympy.Expr:
    """An irreducible polynomial, as a sum of products."""
    plain = field.expression(polynomial)
    if not 2 < len(polynomial) <= MOST_TERMS:
        return plain
    parts = min(_splits(field, polynomial), key=lambda pair: sum(map(_cost, pair)))
    return min(sympy.Add(*(_short(part, is_negative) for part in parts)), plain, key=length)


def with_load(
    expr: sympy.Expr, load: sympy.Expr, name: sympy.Symbol, is_negative: Sign
) -> sympy.Expr:
    """The shortest form of `expr` in which `name` stands for the load, if that is shorter."""
    options, gap = [expr, expr.subs(load, name)], sympy.together(load - name).as_numer_denom()[0]
    transcendental = {s for part in (expr + load).atoms(sympy.Function) for s in part.free_symbols}
    if length(expr) < 300 and not expr.has(sympy.Integral, sympy.Sum, sympy.Product):
        for symbol in sorted(load.free_symbols & expr.free_symbols - transcendental, key=str):
            slope = sympy.expand(gap.diff(symbol))
            if slope and not slope.has(symbol):
                value = -gap.subs(symbol, 0) / slope
                options.append(
                    short(
                        expr.xreplace({symbol: value}),
                        lambda x: is_negative(x.xreplace({name: load})),
                    )
                )
    # The name must earn its place, which it does in the factor 1 - name.
    return min(
        options,
        key=lambda x: length(x) + (-3 if x.has(1 - name) else 3 * (x.has(name) and x != name)),
    )


def with_names(
    formulas: Mapping[str, sympy.Basic], taken: Collection[str]
) -> tuple[dict[str, sympy.Basic], dict[sympy.Symbol, sympy.Expr]]:
    """The formulas with a name for each long part that is repeated; and what the names mean."""
    exprs, names = list(formulas.values()), dict[sympy.Symbol, sympy.Expr]()
    while len(names) < 12:
        counts: dict[sympy.Expr, int] = {}
        bound = {
            s
            for e in exprs
            for x in e.atoms(sympy.Integral, sympy.Sum, sympy.Product)
            for s in x.variables
        }
        for expr in (*exprs, *names.values()):
            for part in sympy.preorder_traversal(expr):
                if (
                    isinstance(part, sympy.Expr)
                    and part.args
                    and not (part.is_Mul or (part.is_Pow and part.exp.is_negative))
                    and not part.free_symbols & bound
                ):
                    counts[part] = counts.get(part, 0) + 1
        savings = {
            x: (count - 1) * length(x)
            for x, count in counts.items()
            if count > 1 and length(x) >= WORTH_A_NAME
        }
        if not savings:
            break
        part = max(savings, key=lambda x: (savings[x], sympy.default_sort_key(x)))
        name = sympy.Symbol(unused("A B C D F G H J K L M", {*taken, *map(str, names)}))
        exprs = [expr.xreplace({part: name}) for expr in exprs]
        names = {k: v.xreplace({part: name}) for k, v in names.items()} | {name: part}
    return dict(zip(formulas, exprs, strict=True)), names
