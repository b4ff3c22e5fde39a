"""Sympy formulas as plain text and as LaTeX, in the notation of a queueing paper.

sympy's own printers are changed in three ways. The positive terms of a sum come first, so that one
reads 1 - rho. A derivative of an unknown function is written with primes. And in LaTeX, a law that
the user has left arbitrary gets a capital letter: the symbol `serve_2` is printed as E[S^2], and
the function `serve_lst` as S*(s).
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from markovspec.core.model import CoreModel
from markovspec.core.source import Source
from markovspec.language.latex import notation

MOST_PRIMES = 2  # in LaTeX; a higher derivative is written with its order


def _positive_first(expr: sympy.Expr, order: Any = None) -> list[sympy.Expr]:
    """The terms of a sum, in the order in which they are printed."""
    return sorted(expr.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())


class _Application(NamedTuple):
    """A derivative of an unknown function of one variable, at an argument."""

    function: str
    order: int
    argument: sympy.Expr


def _as_application(expr: sympy.Basic) -> _Application | None:
    """None unless `expr` is f(a), or a derivative of f, which sympy may write with `Subs`."""
    inner = expr.expr if isinstance(expr, sympy.Subs) else expr
    order = 0
    if inner.is_Derivative:
        order = int(inner.derivative_count)
        inner = inner.expr
    if not isinstance(inner, AppliedUndef):
        return None
    argument = expr.point[0] if isinstance(expr, sympy.Subs) else inner.args[0]
    return _Application(inner.name, order, argument)


class Usual:
    """The usual notation for a model's arbitrary laws: `letters` has a capital for each rule.

    A time gets a letter of its rule's name, and a batch size X. None is a name of the model, nor
    one of `taken`.
    """

    def __init__(self, model: Source | CoreModel, taken: Iterable[str] = ()) -> None:
        source = model if isinstance(model, Source) else model.user.source
        self._timed_rules = set(source.clock_laws)
        self.letters: dict[str, str] = {}
        used = {*model.parameters, *model.names, *taken, "E"}
        for rule in source.rule_names:
            if rule not in source.arbitrary:
                continue
            candidates = list("XYZWVUT")
            if rule in self._timed_rules:
                candidates[:0] = [letter for letter in rule.upper() if "A" <= letter <= "Z"]
            self.letters[rule] = unused(" ".join(candidates), used)
            used.add(self.letters[rule])

    def legend(self, words: Callable[[str], str], math: Callable[[str], str]) -> str:
        """Sentences that explain the letters. `words` and `math` mark up text and formulas."""
        sentences = []
        for rule, letter in self.letters.items():
            symbol = notation.symbol(letter)
            if rule in self._timed_rules:
                quantity = "time"
                transform = math(f"{symbol}^*(s)") + words(" its Laplace-Stieltjes transform.")
            else:
                quantity = "batch size"
                transform = math(f"{symbol}(z)") + words(" its generating function.")
            sentences.append(
                math(symbol)
                + words(f" is the {quantity} of the rule ")
                + math(notation.escape(rule))
                + words(", and ")
                + transform
            )
        return words(" ").join(sentences)


class _TextPrinter(StrPrinter):
    """sympy calls the method `_print_T` for an expression of the type T."""

    _as_ordered_terms = staticmethod(_positive_first)

    def _print_Dummy(self, symbol: sympy.Dummy) -> str:
        return str(symbol.name)

    def _print_Equality(self, equation: sympy.Eq) -> str:
        return f"{self._print(equation.lhs)} = {self._print(equation.rhs)}"

    def _print_Derivative(self, expr: sympy.Derivative) -> str:
        return self._with_primes(expr) or str(super()._print_Derivative(expr))

    def _print_Subs(self, expr: sympy.Subs) -> str:
        return self._with_primes(expr) or str(super()._print_Subs(expr))

    def _with_primes(self, expr: sympy.Expr) -> str | None:
        application = _as_application(expr)
        if application is None:
            return None
        primes = "'" * application.order
        return f"{application.function}{primes}({self._print(application.argument)})"

    def _print_And(self, condition: sympy.And) -> str:
        return self._joined(condition, " and ")

    def _print_Or(self, condition: sympy.Or) -> str:
        return self._joined(condition, " or ")

    def _joined(self, condition: sympy.Basic, word: str) -> str:
        """The parts of a compound condition, the shortest first."""
        texts = [
            self._print(part) if part.is_Relational else f"({self._print(part)})"
            for part in condition.args
        ]
        return word.join(sorted(texts, key=lambda text: (len(text), text)))


class _LatexPrinter(LatexPrinter):
    _as_ordered_terms = staticmethod(_positive_first)

    def __init__(self, usual: Usual | None) -> None:
        super().__init__()
        self._letters = usual.letters if usual else {}

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        """A moment of an arbitrary law as E[S^2]; any other name as the user spelled it."""
        rule, _, order = symbol.name.rpartition("_")
        if rule not in self._letters or not order.isdigit():
            return notation.symbol(symbol.name)
        power = "" if order == "1" else f"^{{{order}}}"
        return rf"\mathrm{{E}}[{notation.symbol(self._letters[rule])}{power}]"

    def _print(self, expr: Any, **settings: Any) -> str:
        """The transform of an arbitrary law as S*(s) or X(z). `exp` in `settings` is a power."""
        application = _as_application(expr) if isinstance(expr, sympy.Expr) else None
        if application is None:
            return str(super()._print(expr, **settings))
        rule, _, kind = application.function.rpartition("_")
        if rule not in self._letters:
            return str(super()._print(expr, **settings))
        order = application.order
        marks = "*" if kind == "lst" else ""
        marks += r"\prime" * order if order <= MOST_PRIMES else f"({order})"
        head = notation.symbol(self._letters[rule]) + (f"^{{{marks}}}" if marks else "")
        power = f"^{{{settings['exp']}}}" if settings.get("exp") else ""
        return rf"{head}\!\left({self._print(application.argument)}\right){power}"


def spell(expr: sympy.Basic) -> str:
    """A formula or a condition as plain text."""
    return str(_TextPrinter().doprint(expr))


def latex(expr: sympy.Basic, usual: Usual | None = None) -> str:
    """A formula or a condition in LaTeX; with `usual`, in the notation for arbitrary laws."""
    return str(_LatexPrinter(usual).doprint(expr))


def unused(options: str, taken: Collection[str]) -> str:
    """The first of these space-separated names that is not taken; else one with underscores."""
    names = options.split()
    while all(name in taken for name in names):
        names = [names[0] + "_"]
    return next(name for name in names if name not in taken)
