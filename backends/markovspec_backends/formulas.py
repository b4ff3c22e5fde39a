"""sympy formulas as functions of numbers, by `sympy.lambdify`.

Only anonymous symbols reach the generated code. Rational functions are evaluated in rationals, so
no digit is lost. Others are evaluated by mpmath, with more and more digits until the result stands.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import gmpy2
from gmpy2 import mpfr, mpq

from .imports import lazy_import

if TYPE_CHECKING:
    import sympy

Evaluator = Callable[[Sequence[Any]], list[Any]]  # from gmpy2 numbers to gmpy2 numbers
_GUARDS = (64, 128, 512, 4096)  # extra bits


def lambdify(
    symbols: Sequence[sympy.Symbol], formulas: Sequence[sympy.Expr], bits: int
) -> Evaluator:
    """Results are right to `bits` bits. Where one is undefined, `ArithmeticError` is raised."""
    with lazy_import:
        import mpmath
        import sympy
        from sympy.printing.pycode import MpmathPrinter

    class Printer(MpmathPrinter):
        def _print_Sum(self, total: sympy.Sum) -> str:
            index, low, high = map(self._print, total.limits[0])
            return f"nsum(lambda {index}: {self._print(total.function)}, [{low}, {high}])"

    named = {s for formula in formulas for s in formula.atoms(sympy.Symbol)} | set(symbols)
    hidden = {symbol: sympy.Symbol(f"x{number}") for number, symbol in enumerate(named)}
    exact = all(_is_rational(formula) for formula in formulas)
    context = mpmath.mp.clone()  # its precision is nobody else's
    names = {name: getattr(context, name) for name in dir(context) if not name.startswith("_")}
    function = sympy.lambdify(
        [hidden[symbol] for symbol in symbols],
        [formula.xreplace(hidden) for formula in formulas],
        [{"mpf": mpq} if exact else names],
        Printer({"fully_qualified_modules": False, "inline": True}),
        docstring_limit=0,
    )

    def at(values: Sequence[Any], precision: int) -> list[Any]:
        context.prec = precision
        ratios = (mpq(value) for value in values)
        found = function(*(context.mpf(int(x.numerator)) / int(x.denominator) for x in ratios))
        found = [+context.convert(x) for x in found]
        if not all(isinstance(x, context.mpf) and context.isfinite(x) for x in found):
            raise ArithmeticError("a formula has no real value")
        return [
            gmpy2.mul_2exp(mpfr(int(context.sign(x)) * int(x.man), precision), int(x.exp))
            for x in found
        ]

    def evaluate(values: Sequence[Any]) -> list[Any]:
        if exact:
            return function(*map(mpq, values))
        old = None
        for guard in _GUARDS:
            with gmpy2.context(precision=bits + guard):
                new = at(values, bits + guard)
                if old and all(
                    abs(a - b) <= gmpy2.mul_2exp(abs(b), -bits)
                    for a, b in zip(old, new, strict=True)
                ):
                    return new
            old = new
        raise ArithmeticError("a formula cancels beyond all digits")

    return evaluate


def _is_rational(formula: sympy.Expr) -> bool:
    if formula.is_Pow:
        return formula.exp.is_Integer and _is_rational(formula.base)
    if formula.is_Add or formula.is_Mul:
        return all(map(_is_rational, formula.args))
    return bool(formula.is_Rational or formula.is_Symbol)
