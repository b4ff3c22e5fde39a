"""`generator`: the levels and blocks that the compiler has found, as a paper shows them.

The generator Q of a Markov chain holds the rate from each state to each other, and its rows sum to
zero. With the states grouped into levels, it is a matrix of blocks Q[k, l].
"""

from __future__ import annotations

import numbers
from collections.abc import Callable

import sympy
from scipy import sparse

from markovspec._pickling import Result, reproducible
from markovspec.core.source import Source
from markovspec.errors import ModelError, describe
from markovspec.language.expressions import Formula, Values, parse
from markovspec.language.model import Model
from markovspec.support.display import text_table
from markovspec.support.precision import Precision
from markovspec.symbolic.algebra.budget import bounded, expand
from markovspec.symbolic.algebra.setting import plain_setting
from markovspec.symbolic.algebra.translate import to_sympy
from markovspec_backends import Array

from .blocks import EFFORT, SymbolicBlocks
from .diagram import as_tikz, diagram_of
from .lambdified import BlockFunction
from .latex import as_latex, for_notebook
from .selection import as_text


@reproducible
def generator(model: Model, values: Values = None) -> Generator:
    """The levels of a model, and the blocks of its generator as formulas.

    Parameters
    ----------
    model : Model
    values : mapping, optional
        Numbers for some parameters. The others stay symbols in the blocks, but for those that shape
        the chain, such as a number of servers, which take their defaults.

    Returns
    -------
    Generator
        It prints as the blocks of a general level and of the boundary.

    Raises
    ------
    ModelError
        If a rule has a fault in a reachable state.

    Examples
    --------
    >>> import markovspec as ms
    >>> model = ms.Model({"a": 1, "mu": 2}, {"n": "0.."})
    >>> model.rule("arrive", rate="a", do="n += 1")
    >>> model.rule("serve", rate="n * mu", do="n -= 1")
    >>> blocks = ms.generator(model)
    >>> blocks.kind
    'birth-death'
    >>> blocks.block("k", "k - 1")
    Matrix([[k*mu]])
    """
    return Generator(SymbolicBlocks(plain_setting(Source.of(model), values)))


def _read_level(level: Formula) -> sympy.Expr:
    """A level as sympy's integer, or as a formula with a symbol."""
    value = to_sympy(parse(level)) if isinstance(level, str) else level
    if isinstance(value, numbers.Integral):
        return sympy.Integer(value)
    if not isinstance(value, sympy.Expr) or value.is_number:
        raise ModelError(f"a level is an integer or a symbol, not {describe(level)}.")
    return value


class Generator(Result):
    """The states of a model in levels, and the blocks of rates between them.

    In discrete time, the blocks hold the transition probabilities of one slot.
    """

    def __init__(self, blocks: SymbolicBlocks) -> None:
        self._blocks = blocks

    @property
    def level(self) -> sympy.Expr:
        """The expression in the variables that numbers the levels."""
        return to_sympy(self._blocks.level)

    @property
    def kind(self) -> str:
        """The block structure, such as "QBD" (quasi-birth-and-death) or "M/G/1 type"."""
        return self._blocks.kind

    def states(self, k: Formula) -> list[dict[str, int | sympy.Expr]]:
        """The reachable states of a level, in the order of the rows of its blocks.

        Parameters
        ----------
        k : int, str or sympy expression
            A level's number, or a symbol for a general level.

        Returns
        -------
        list of dict
            For each state, the value of each variable, and the phase of any clock.
        """
        level = _read_level(k)
        blocks = self._blocks
        if level.is_Integer:
            return blocks.labels(int(level))
        return [state | {str(blocks.level): level} for state in blocks.labels(blocks.typical)]

    def block(self, k: Formula, l: Formula) -> sympy.Matrix:  # noqa: E741
        """The rates from level k to level l.

        Parameters
        ----------
        k, l : int, str or sympy expression
            Two numbers; or a symbol and that symbol plus a number, as "k" and "k + 1", for the
            regular levels; or a symbol and a number, for jumps to a fixed level.

        Returns
        -------
        sympy.Matrix

        Raises
        ------
        ModelError
            If a clock is not of phase type, or the levels have no general form.
        LimitError
            If the block is too large for formulas.
        """
        source = _read_level(k)
        target = _read_level(l)
        blocks = self._blocks
        if source.is_Integer and target.is_Integer:
            return bounded(lambda: blocks.between(int(source), int(target)), EFFORT)
        jump = expand(target - source)
        if jump.is_Integer:
            return bounded(lambda: blocks.symbolic(source, int(jump)), EFFORT)
        if target.is_Integer:
            return bounded(lambda: blocks.to_fixed(source, int(target)), EFFORT)
        raise ModelError(
            f"the levels {source} and {target} must differ by a number, as k and k + 1 do."
        )

    def lambdify(self, digits: int | None = None) -> Callable[..., Array]:
        """The blocks as a numeric function, for a solver of your own.

        Parameters
        ----------
        digits : int, optional
            With it, the arrays hold `mpmath.mpf` numbers of that many digits, and else floats.

        Returns
        -------
        callable
            `block(k, l, values=None)` gives the rates from level k to level l as an array. New
            `values` only need new symbolic work if they shape the chain, as a capacity does.
        """
        return BlockFunction(self._blocks, Precision(digits))

    def matrix(self, levels: int | None = None) -> sparse.csr_matrix:
        """The generator in floats, with its states in the order of their levels.

        Parameters
        ----------
        levels : int, optional
            The last level, which an infinite model needs. A jump beyond it stops there.

        Returns
        -------
        scipy.sparse.csr_matrix
            Its rows sum to zero; in discrete time, to one.
        """
        return self._blocks.original.space.matrix(levels).matrix

    def latex(self) -> str:
        """The rules, the blocks and the balance equations. It needs amsmath and amssymb."""
        return as_latex(self._blocks)

    def tikz(self, levels: int | None = None) -> str:
        """The transition diagram as a tikzpicture.

        Parameters
        ----------
        levels : int, optional
            The last level to draw. By default, the first levels and a general one are drawn.
        """
        return as_tikz(bounded(lambda: diagram_of(self._blocks, levels), EFFORT))

    def __repr__(self) -> str:
        facts = [(name, str(value)) for name, value in self._blocks.facts().items()]
        return f"{text_table((), facts)}\n\n{as_text(self._blocks)}"

    def _repr_latex_(self) -> str:
        return for_notebook(self._blocks)


def blocks_of(generator: Generator) -> SymbolicBlocks:
    """The inside of a result, for the plots and the commands."""
    return generator._blocks
