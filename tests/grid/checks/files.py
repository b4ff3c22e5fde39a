"""What the package writes: model files, generators and exports. The oracle solves them."""

import itertools
import pickle
import tomllib
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

import markovspec as ms

from ..case import Case
from ..oracle import linear
from .formulas import with_values
from .registry import check


@check("loads", without="two_general")
def model_file(case):
    """The oracle finds the same law in the text, and the package the same model. The oracle
    cannot list a chain with two general clocks at once."""
    text = case.model.to_toml()
    Path("model.toml").write_text(text, encoding="utf-8")
    copies = ms.loads(text), ms.load("model.toml"), pickle.loads(pickle.dumps(case.model))
    case.confirm("the copies", all(copy == case.model for copy in copies), text)
    tops = dict.fromkeys(case.unbounded, 4)
    written = Case(tomllib.loads(text), case.values).listed(tops)
    declared = case.listed(tops)
    case.agree("the states", written.size, declared.size)
    case.agree("the rates", written.rate @ written.target, declared.rate @ declared.target)


def _levels(case):
    """A truncation as deep as the oracle's."""
    return max(case.tops.values()) + 2 if case.unbounded else None


def _has_the_law(case, label, matrix, sizes):
    """The stationary law of a generator, or of a slot's probabilities, has the oracle's mean."""
    matrix = scipy.sparse.csr_matrix(matrix)
    row_sums = matrix @ np.ones(matrix.shape[0])
    case.confirm(
        f"the rows of {label}", abs(row_sums - case.slotted).max() < 1e-12 * abs(matrix).max()
    )
    weights = linear.balance((matrix - scipy.sparse.diags(matrix.diagonal())).tocsr())
    case.agree(label, weights @ np.array(sizes, float) / weights.sum(), case.long_run.mean("n"))


@check("export", without="overload", light=True, cost=2)
def exported_matrix(case):
    case.call(ms.export, path="chain.npz", levels=_levels(case))
    with np.load("chain.npz") as stored:
        sizes = stored["states"][:, list(stored["names"]).index("n")]
    _has_the_law(case, "npz", scipy.sparse.load_npz("chain.npz"), sizes)
    case.call(ms.export, path="chain.txt", levels=_levels(case), format="mtx")
    _has_the_law(case, "mtx", scipy.io.mmread("chain.txt"), sizes)


@check("generator", without="overload", light=True, cost=6)
def generator(case):
    found = case.call(ms.generator)
    last = _levels(case)
    matrix = found.matrix(last)
    numbers = range(-20, 20 if last is None else last + 1)  # a level may be a difference
    levels = {k: states for k in numbers if (states := found.states(k))}
    _has_the_law(
        case, "the matrix", matrix, [state["n"] for level in levels.values() for state in level]
    )
    level_of_row = np.repeat(list(levels), [len(states) for states in levels.values()])
    block = found.lambdify()
    for row, column in itertools.product(list(levels)[:2], repeat=2):
        rates = matrix[level_of_row == row][:, level_of_row == column].toarray()
        formulas = np.array(with_values(found.block(row, column), case).evalf(), float)
        for label, other in [("block", formulas), ("lambdified block", block(row, column))]:
            same = np.allclose(other, rates, rtol=1e-10, atol=0)
            case.confirm(f"{label} ({row}, {column})", same, f"{other}\nis not\n{rates}")
    restored = pickle.loads(pickle.dumps(found))
    texts = [(str(x), x.kind, x.level) for x in (restored, found)]
    case.confirm("pickling and printing", texts[0] == texts[1])


@check("generator", without="infinite", cost=10)
def generator_for_a_paper(case):
    """The oracle cannot read LaTeX, but the rules must be named and the environments closed."""
    found = case.call(ms.generator)
    text = found.latex()
    case.confirm("latex", "serve" in text and text.count(r"\begin") == text.count(r"\end"))
    if case.chain.size <= 60:
        case.confirm("tikz", found.tikz().strip().endswith(r"\end{tikzpicture}"))
