"""Turns sympy formulas, such as the entries of a generator's blocks, into functions of numbers.

The arguments are exact, and each result is right to a given number of bits, however much its
formula cancels. Rational functions are evaluated in fractions, so no digit is lost. Others are
evaluated by mpmath, with more and more extra bits until two results agree.

`sympy.lambdify` writes Python code and runs it. Names come from model files, so every symbol is
first replaced by an anonymous one.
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

_EXTRA_BITS = (64, 128, 512, 4096)  # tried in turn


def lambdify(
    symbols: Sequence[sympy.Symbol], formulas: Sequence[sympy.Expr], bits: int
) -> Evaluator:
    """A function from the values of the symbols to those of the formulas, right to `bits` bits.

    It raises `ArithmeticError` where a formula has no real value.
    """
    if all(map(_is_rational, formulas)):
        in_fractions = _python_function(symbols, formulas, {"mpf": mpq})
        return lambda values: in_fractions(*map(mpq, values))
    with lazy_import:
        import mpmath

    context = mpmath.mp.clone()  # its precision is nobody else's
    functions = {name: getattr(context, name) for name in dir(context) if not name.startswith("_")}
    in_mpmath = _python_function(symbols, formulas, functions)

    def at_precision(values: Sequence[Any], precision: int) -> list[Any]:
        context.prec = precision
        fractions = map(mpq, values)
        arguments = [context.mpf(int(x.numerator)) / int(x.denominator) for x in fractions]
        results = [+context.convert(result) for result in in_mpmath(*arguments)]
        if not all(isinstance(x, context.mpf) and context.isfinite(x) for x in results):
            raise ArithmeticError("a formula has no real value")
        return [
            gmpy2.mul_2exp(mpfr(int(context.sign(x)) * int(x.man), precision), int(x.exp))
            for x in results
        ]

    def evaluate(values: Sequence[Any]) -> list[Any]:
        coarse = None
        for extra_bits in _EXTRA_BITS:
            with gmpy2.context(precision=bits + extra_bits):
                fine = at_precision(values, bits + extra_bits)
                if coarse is not None and _agree(coarse, fine, bits):
                    return fine
            coarse = fine
        raise ArithmeticError("a formula cancels beyond all digits")

    return evaluate


def _agree(coarse: list[Any], fine: list[Any], bits: int) -> bool:
    return all(
        abs(rough - accurate) <= gmpy2.mul_2exp(abs(accurate), -bits)
        for rough, accurate in zip(coarse, fine, strict=True)
    )


def _python_function(
    symbols: Sequence[sympy.Symbol], formulas: Sequence[sympy.Expr], functions: dict[str, Any]
) -> Callable[..., list[Any]]:
    """The formulas as code that calls mpmath's names, such as `mpf` and `exp`, in `functions`."""
    with lazy_import:
        import sympy
        from sympy.printing.pycode import MpmathPrinter

    class Printer(MpmathPrinter):
        def _print_Sum(self, total: sympy.Sum) -> str:  # nsum also takes an endless range
            index, low, high = map(self._print, total.limits[0])
            return f"nsum(lambda {index}: {self._print(total.function)}, [{low}, {high}])"

    named = set(symbols).union(*(formula.atoms(sympy.Symbol) for formula in formulas))
    anonymous = {symbol: sympy.Symbol(f"x{number}") for number, symbol in enumerate(named)}
    return sympy.lambdify(
        [anonymous[symbol] for symbol in symbols],
        [formula.xreplace(anonymous) for formula in formulas],
        [functions],
        Printer({"fully_qualified_modules": False, "inline": True}),
        docstring_limit=0,
    )


def _is_rational(formula: sympy.Expr) -> bool:
    """Is it made of symbols and fractions by sums, products and whole powers alone?"""
    if formula.is_Pow:
        return formula.exp.is_Integer and _is_rational(formula.base)
    if formula.is_Add or formula.is_Mul:
        return all(map(_is_rational, formula.args))
    return bool(formula.is_Rational or formula.is_Symbol)
