"""A model's formulas as a paper would show them, in text and in LaTeX.

The load, which is the ratio of the two sides of the stability condition, gets the name rho where
that shortens the formulas. Long parts that are repeated get capital letters. Under the formulas
stand the meanings of those names, a legend for any arbitrary laws, and the assumptions.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import sympy

from markovspec.core.source import Source
from markovspec.language.latex import notation
from markovspec.symbolic.algebra.printing import Usual, latex, spell, unused
from markovspec.symbolic.algebra.shortening import with_names

from .common.polynomial_roots import IsNegative
from .common.short_forms import with_load

LINE = 230  # characters of LaTeX that fill about one printed line
LONGEST_LINE_IN_A_NOTEBOOK = 2000  # a longer one is unreadable there, and plain text is shown


@dataclass(frozen=True)
class Display:
    """`formulas` has each measure's formula. `abbreviations` explains the new names in them."""

    formulas: dict[str, sympy.Basic]
    abbreviations: dict[sympy.Symbol, sympy.Expr]
    assumptions: list[sympy.Basic]
    source: Source  # the model, for the notation of its arbitrary laws

    def note(self) -> str:
        """The plain text that goes under the formulas."""
        meanings = [f"{name} = {spell(value)}" for name, value in self.abbreviations.items()]
        lines = []
        if len(meanings) == 1:
            lines.append(f"where {meanings[0]}")
        elif meanings:
            lines.append("\n    ".join(["where", *meanings]))
        if self.assumptions:
            lines.append(f"Assumed: {', '.join(map(spell, self.assumptions))}.")
        return "\n".join(lines)

    def latex(self) -> str:
        """A fragment for a paper. It needs amsmath."""
        usual = self._notation()
        body = " \\\\\n".join(self._aligned_lines(usual))
        sentences = [usual.legend(words=str, math=lambda text: f"${text}$")]
        if self.assumptions:
            assumed = ", ".join(f"${latex(condition, usual)}$" for condition in self.assumptions)
            sentences.append(f"This assumes {assumed}.")
        return f"\\begin{{align*}}\n{body}\n\\end{{align*}}\n{' '.join(filter(None, sentences))}\n"

    def for_notebook(self) -> str | None:
        """One block of mathematics for Jupyter; None if there is nothing, or too much, to show."""
        usual = self._notation()
        lines = self._aligned_lines(usual)
        if not lines or max(map(len, lines)) > LONGEST_LINE_IN_A_NOTEBOOK:
            return None
        legend = usual.legend(words=notation.escape, math=str)
        if legend:
            lines.append(f"&{legend}")
        if self.assumptions:
            assumed = r",\; ".join(latex(condition, usual) for condition in self.assumptions)
            lines.append(rf"&\text{{assuming }} {assumed}")
        body = r" \\ ".join(lines)
        return rf"$\displaystyle \begin{{aligned}} {body} \end{{aligned}}$"

    def _notation(self) -> Usual:
        return Usual(self.source, map(str, self.abbreviations))

    def _aligned_lines(self, usual: Usual) -> list[str]:
        """The equations for the measures and the abbreviations, aligned at their signs."""
        equations = [(notation.escape(name), value) for name, value in self.formulas.items()]
        equations += [(latex(name), value) for name, value in self.abbreviations.items()]
        lines = []
        for left_side, value in equations:
            first, *continued = _broken_into_lines(value, usual)
            lines.append(f"{left_side} &= {first}")
            lines += [rf"&\quad {{}}{line}" for line in continued]
        return lines


def _broken_into_lines(value: sympy.Basic, usual: Usual) -> list[str]:
    """A formula in LaTeX. A long sum is broken between its terms, with the positive ones first."""
    whole = latex(value, usual)
    if len(whole) <= LINE or not value.is_Add:
        return [whole]
    terms = [latex(term, usual) for term in value.args]
    first, *others = sorted(terms, key=lambda text: text.startswith("-"))
    lines = [first]
    for term in others:
        signed = term if term.startswith("-") else f"+ {term}"
        if len(lines[-1] + signed) <= LINE:
            lines[-1] += f" {signed}"
        else:
            lines.append(signed)
    return lines


def display(
    formulas: Mapping[str, sympy.Expr],
    assumptions: list[sympy.Basic],
    stability: sympy.Basic | None,
    source: Source,
    is_negative: IsNegative,
) -> Display:
    """The formulas with abbreviations. `is_negative` gives signs at typical parameter values."""
    taken = {*source.parameters, *source.names}
    abbreviations: dict[sympy.Symbol, sympy.Expr] = {}
    if stability is not None and stability.is_Relational:
        load = stability.lts / stability.gts
        rho = sympy.Symbol(unused("rho varrho load", taken))
        with_rho = {name: with_load(x, load, rho, is_negative) for name, x in formulas.items()}
        if not load.is_Symbol and any(formula.has(rho) for formula in with_rho.values()):
            formulas = with_rho
            abbreviations[rho] = load
            assumptions = [rho < 1 if each == stability else each for each in assumptions]
    shortened, repeated_parts = with_names(formulas, {*taken, *map(str, abbreviations)})
    return Display(shortened, abbreviations | repeated_parts, assumptions, source)
