"""Formulas as text and as LaTeX, with the load and other common parts named."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import sympy

from markovspec.language import notation
from markovspec.language.declaration import Declaration
from markovspec.symbolic.algebra.printing import Usual, latex, spell, unused
from markovspec.symbolic.algebra.shortening import Sign, with_load, with_names

LINE = 230  # characters of LaTeX that fill about one line


@dataclass(frozen=True)
class Shown:
    formulas: dict[str, sympy.Basic]
    names: dict[sympy.Symbol, sympy.Expr]
    assumptions: list[sympy.Basic]
    declared: Declaration

    def note(self) -> str:
        lines = [f"{name} = {spell(value)}" for name, value in self.names.items()]
        where = (
            "\n    ".join(["where", *lines])
            if len(lines) > 1
            else f"where {lines[0]}"
            if lines
            else ""
        )
        given = f"Assumed: {', '.join(map(spell, self.assumptions))}." if self.assumptions else ""
        return "\n".join(filter(None, (where, given)))

    def _lines(self, usual: Usual) -> list[str]:
        rows = [(notation.escape(name), value) for name, value in self.formulas.items()]
        rows += [(latex(name), value) for name, value in self.names.items()]
        lines = []
        for left, value in rows:
            first, *rest = _broken(value, usual)
            lines += [f"{left} &= {first}", *(rf"&\quad {{}}{line}" for line in rest)]
        return lines

    def latex(self) -> str:
        """A fragment for a paper. It needs amsmath."""
        usual = Usual(self.declared, map(str, self.names))
        body = " \\\\\n".join(self._lines(usual))
        given = ", ".join(f"${latex(condition, usual)}$" for condition in self.assumptions)
        words = [
            usual.legend(lambda text: text, lambda math: f"${math}$"),
            f"This assumes {given}." * bool(given),
        ]
        return f"\\begin{{align*}}\n{body}\n\\end{{align*}}\n{' '.join(filter(None, words))}\n"

    def for_notebook(self) -> str | None:
        usual = Usual(self.declared, map(str, self.names))
        lines = self._lines(usual)
        if not lines or max(map(len, lines)) > 2000:
            return None
        given = r",\; ".join(latex(condition, usual) for condition in self.assumptions)
        lines += [f"&{legend}"] if (legend := usual.legend(notation.escape, str)) else []
        body = r" \\ ".join([*lines, *[rf"&\text{{assuming }} {given}"] * bool(given)])
        return rf"$\displaystyle \begin{{aligned}} {body} \end{{aligned}}$"


def _broken(value: sympy.Basic, usual: Usual) -> list[str]:
    """A long sum is broken between its terms."""
    if len(whole := latex(value, usual)) <= LINE or not value.is_Add:
        return [whole]
    terms = sorted(
        (latex(term, usual) for term in value.args), key=lambda text: text.startswith("-")
    )
    lines = terms[:1]
    for term in (x if x.startswith("-") else f"+ {x}" for x in terms[1:]):
        lines[-1:] = [f"{lines[-1]} {term}"] if len(lines[-1] + term) <= LINE else [lines[-1], term]
    return lines


def show(
    formulas: Mapping[str, sympy.Expr],
    assumptions: list[sympy.Basic],
    condition: sympy.Basic | None,
    declared: Declaration,
    is_negative: Sign,
) -> Shown:
    """The load is the ratio of the two sides of the stability `condition`."""
    taken, names = {*declared.parameters, *declared.names}, dict[sympy.Symbol, sympy.Expr]()
    if condition is not None and condition.is_Relational:
        load, name = condition.lts / condition.gts, sympy.Symbol(unused("rho varrho load", taken))
        named = {k: with_load(x, load, name, is_negative) for k, x in formulas.items()}
        if not load.is_Symbol and any(x.has(name) for x in named.values()):
            formulas, names = named, {name: load}
            assumptions = [name < 1 if x == condition else x for x in assumptions]
    found, more = with_names(formulas, {*taken, *map(str, names)})
    return Shown(found, names | more, assumptions, declared)
