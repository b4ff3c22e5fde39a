"""`generator`: what the compiler has found."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import sympy
from scipy import sparse

from markovspec._pickling import Result, reproducible
from markovspec.errors import ModelError, describe
from markovspec.language.expressions import Formula, Values, parse
from markovspec.language.model import Model, declaration_of
from markovspec.support.display import text_table
from markovspec.support.precision import Precision
from markovspec.symbolic.algebra.budget import bounded
from markovspec.symbolic.algebra.setting import plain_setting
from markovspec.symbolic.algebra.translate import to_sympy
from markovspec_backends import Array

from .blocks import EFFORT, SymbolicBlocks
from .diagram import as_tikz, diagram_of
from .lambdified import BlockFunction
from .latex import as_latex, for_notebook
from .text import as_text


@reproducible
def generator(model: Model, values: Values = None) -> Generator:
    """The levels and blocks of a model.

    In blocks, parameters stay symbols, except those in `values` and those that shape the chain.
    """
    return Generator(SymbolicBlocks(plain_setting(declaration_of(model), values)))


def _read_level(level: sympy.Expr) -> sympy.Expr:
    found = to_sympy(parse(level)) if isinstance(level, str) else level
    if isinstance(found, numbers.Integral):
        return sympy.Integer(found)
    if not isinstance(found, sympy.Expr) or found.is_number:
        raise ModelError(f"a level is an integer or a symbol, not {describe(level)}.")
    return found


class Generator(Result):
    """The states of a model in levels, and the blocks of rates between them."""

    def __init__(self, blocks: SymbolicBlocks) -> None:
        self._blocks = blocks

    @property
    def level(self) -> sympy.Expr:
        """The expression in the variables that numbers the levels."""
        return to_sympy(self._blocks.level)

    @property
    def kind(self) -> str:
        """The block structure, such as "LDQBD" or "M/G/1 type"."""
        return self._blocks.kind

    def states(self, k: Formula) -> list[dict[str, Any]]:
        """The reachable states of level k, in the order of the rows of its blocks."""
        level, blocks = _read_level(k), self._blocks
        if level.is_Integer:
            return blocks.labels(int(level))
        return [state | {str(blocks.level): level} for state in blocks.labels(blocks.typical)]

    def block(self, k: Formula, l: Formula) -> sympy.Matrix:  # noqa: E741
        """The rates from level k to level l. With a symbol, as in (k, k + 1), at regular levels."""
        source, target, blocks = _read_level(k), _read_level(l), self._blocks
        if source.is_Integer and target.is_Integer:
            return bounded(lambda: blocks.between(int(source), int(target)), EFFORT)
        if (jump := sympy.expand(target - source)).is_Integer:
            return bounded(lambda: blocks.symbolic(source, int(jump)), EFFORT)
        if target.is_Integer:
            return bounded(lambda: blocks.to_fixed(source, int(target)), EFFORT)
        raise ModelError(
            f"the levels {source} and {target} must differ by a number, as k and k + 1 do."
        )

    def lambdify(self, digits: int | None = None) -> Callable[..., Array]:
        """A function `block(k, l, values=None)`: the rates from level k to level l, as an array of
        floats, or of `mpmath.mpf` with `digits`.

        New `values` only need new symbolic work if they shape the chain, as a capacity does.
        """
        return BlockFunction(self._blocks, Precision(digits))

    def matrix(self, levels: int | None = None) -> sparse.csr_matrix:
        """The generator in floats, level after level up to the level `levels`; rows sum to zero."""
        return self._blocks.original.space.matrix(levels).matrix

    def latex(self) -> str:
        """The rules, the blocks and the balance equations. It needs amsmath and amssymb."""
        return as_latex(self._blocks)

    def tikz(self, levels: int | None = None) -> str:
        """The transition diagram as a tikzpicture: the first levels and a general one, or else
        those up to the level `levels`."""
        return as_tikz(bounded(lambda: diagram_of(self._blocks, levels), EFFORT))

    def __repr__(self) -> str:
        return (
            text_table((), [(k, str(v)) for k, v in self._blocks.facts().items()])
            + "\n\n"
            + as_text(self._blocks)
        )

    def _repr_latex_(self) -> str:
        return for_notebook(self._blocks)


def blocks_of(generator: Generator) -> SymbolicBlocks:
    return generator._blocks
