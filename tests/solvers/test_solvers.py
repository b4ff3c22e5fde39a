"""The solvers on plain matrices, against closed forms and elementary methods."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import sympy
from scipy.sparse.csgraph import connected_components

import markovspec as ms
from markovspec import solvers
from markovspec.solvers.graphs import search as patterns
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.elimination import Elimination
from markovspec.solvers.levels import finite_qbd as finite
from markovspec.solvers.matrix_analytic import g_iteration
from markovspec_backends import Backend, Float64


def conservative(blocks, loss=0):
    blocks = np.array(blocks)
    np.fill_diagonal(blocks[1], 0)
    np.fill_diagonal(blocks[1], -blocks.sum(axis=(0, 2)) - loss)
    return list(blocks)


def random_blocks(seed, size, count, down, loss=0):
    blocks = np.random.default_rng(seed).integers(0, 10, (count, size, size))
    blocks[0] = (blocks[0] + np.eye(size, dtype=int)) * down
    return conservative(blocks, loss)


def iterated(blocks):
    """The least solution of sum_k blocks[k] X^k = 0, by plain iteration from zero."""
    found = np.zeros(np.shape(blocks[0]))
    for _ in range(100_000):
        within = sum(b @ np.linalg.matrix_power(found, k) for k, b in enumerate(blocks[1:]))
        old, found = found, np.linalg.solve(-within, blocks[0])
        if np.abs(found - old).max() < 1e-15:
            return found
    raise AssertionError("the reference has not converged")


def null_vector(matrix):
    vector = scipy.linalg.null_space(np.transpose(matrix))[:, 0]
    return vector / vector.sum()


@pytest.mark.parametrize("count", [2, 3, 4, 7])
@pytest.mark.parametrize(("down", "loss"), [(30, 0), (1, 0), (4, 3)])
def test_g_matrix(count, down, loss):
    blocks = random_blocks(count, 4, count, down, loss)
    assert solvers.g_matrix(blocks) == pytest.approx(iterated(blocks), rel=1e-10)


@pytest.mark.parametrize("count", [3, 5])
@pytest.mark.parametrize("loss", [0, 2])
def test_r_matrix(count, loss):
    blocks = random_blocks(count, 3, count, 1, loss)
    blocks = conservative([*blocks[:2], *(3 * block for block in blocks[2:])], loss)
    expected = iterated([block.T for block in blocks]).T
    assert solvers.r_matrix(blocks) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("size", "count"), [(3, 3), (3, 6), (20, 3)])
def test_g_solves_its_equation_to_fifty_digits(size, count):
    blocks = random_blocks(1, size, count, 12)
    found = solvers.g_matrix(blocks, digits=50)
    assert found.astype(float) == pytest.approx(iterated(blocks), rel=1e-10)
    with mpmath.workdps(70):
        passage, total = mpmath.matrix(found.tolist()), mpmath.zeros(size)
        for block in reversed(blocks):
            total = mpmath.matrix(block.tolist()) + total * passage
        assert mpmath.mnorm(total, 1) < 1e-50


@pytest.mark.parametrize("up", [0.5, 1, 1 + 1e-9, 3])
def test_g_of_a_random_walk(up):
    assert solvers.g_matrix([1, -1 - up, up])[0, 0] == pytest.approx(min(1, 1 / up), rel=1e-13)


@pytest.mark.parametrize("load", [0.999999, 1, 1.001, 2])
def test_g_with_batches_near_the_critical_load(load):
    # Batches of two: (g - 1)(a g^2 + a g - 1) = 0. The phase changes on its own.
    a, flips = load / 2, np.array([[-1e-4, 1e-4], [2e-4, -2e-4]])
    blocks = [np.eye(2), flips - (1 + a) * np.eye(2), np.zeros((2, 2)), a * np.eye(2)]
    expected = min(1, (np.sqrt(1 + 4 / a) - 1) / 2)
    assert solvers.g_matrix(blocks).sum(axis=1) == pytest.approx([expected] * 2, rel=1e-10)


def test_a_tiny_entry_of_g_keeps_its_digits():
    # From phase 0 the level falls in phase 1 if the flip comes within a busy period of M/M/1.
    tiny = 1e-40
    blocks = [2 * np.eye(2), np.array([[-3, tiny], [0, -3]]), np.eye(2)]
    assert solvers.g_matrix(blocks)[0, 1] == pytest.approx(tiny / (2 - 1), rel=1e-12, abs=0)


def test_an_unconverged_g_is_refused(monkeypatch):
    monkeypatch.setattr(g_iteration._Equation, "solve", lambda _, iterate: (iterate, 16.0))
    with pytest.raises(ms.AccuracyError, match="not converged"):
        solvers.g_matrix(random_blocks(0, 3, 5, 9))


@pytest.mark.parametrize(
    "kind", [list, np.array, scipy.sparse.csr_matrix, mpmath.matrix, sympy.Matrix]
)
@pytest.mark.parametrize("digits", [None, 30])
def test_kinds_of_matrices(kind, digits):
    found = solvers.stationary_vector(kind([[-1, 1, 0], [0, -2, 2], [4, 0, -4]]), digits)
    assert isinstance(found[0], mpmath.mpf if digits else float)
    with mpmath.workdps(60):
        errors = [abs(7 * p / share - 1) for p, share in zip(found, (4, 2, 1), strict=True)]
        assert max(errors) < 10 ** -(digits or 15)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([[[1]]], "at least 2"),
        ("abc", "list of blocks"),
        ([1, 0.5, 0.5], "more than 1"),
        ([1, -0.5, 0.5], "more than 0"),
        ([-1, -1, 2], "negative rate"),
        ([1, float("nan"), 1], "finite"),
        ([np.eye(2), -np.eye(3), np.eye(2)], "one size"),
        ([[[1, 0], [1]], -2, 1], "different lengths"),
        ([[1, 1], -2, 1], "not a matrix"),
    ],
)
def test_wrong_blocks(blocks, message):
    with pytest.raises(ms.ModelError, match=message):
        solvers.g_matrix(blocks)


def test_wrong_generators():
    with pytest.raises(ms.ModelError, match="more than one closed class"):
        solvers.stationary_vector(np.zeros((2, 2)))
    with pytest.raises(ms.ModelError, match="row 1"):
        solvers.stationary_vector([[-1, 1], [1, -2]])


def ring(rates):
    """A generator that fills in, and whose stationary vector is in proportion to 1 / rates."""
    size = len(rates)
    matrix = sum(k * np.roll(np.eye(size, dtype=int), k * k, axis=1) for k in range(1, 9))
    np.fill_diagonal(matrix, 0)
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    return matrix * np.array(rates, dtype=object)[:, None]


def test_many_digits_from_an_elimination_in_floats(monkeypatch):
    monkeypatch.setattr(finite, "factorize_closed", None)
    rates = [Fraction(7, 5) ** k for k in range(260)]
    found, total = solvers.stationary_vector(ring(rates), 60), sum(1 / r for r in rates)
    with mpmath.workdps(90):
        shares = [mpmath.mpf((r * total).numerator) / (r * total).denominator for r in rates]
        assert max(abs(p * share - 1) for p, share in zip(found, shares, strict=True)) < 1e-60


def test_finite_qbd_with_levels_of_different_sizes():
    sizes, rng = [1, 3, 2, 4], np.random.default_rng(2)
    level = np.repeat(np.arange(4), sizes)
    matrix = rng.random((10, 10)) * (np.abs(level[:, None] - level) <= 1) * (1 - np.eye(10))
    matrix -= np.diag(matrix.sum(axis=1))
    levels = [
        [matrix[level == n][:, level == m] if 0 <= m < 4 else None for m in (n - 1, n, n + 1)]
        for n in range(4)
    ]
    found = solvers.finite_qbd(levels)
    assert list(map(len, found)) == sizes
    assert np.concatenate(found) == pytest.approx(null_vector(matrix), rel=1e-11)


def test_qbd_is_mm2():
    vectors, rate = solvers.qbd([(None, -1, 1), (1, -2, 1), (2, -3, 1)])
    assert np.concatenate(vectors) == pytest.approx([1 / 3, 1 / 3, 1 / 6], rel=1e-13)
    assert rate[0, 0] == pytest.approx(0.5, rel=1e-13)
    with pytest.raises(ms.UnstableError):
        solvers.qbd([(None, -1, 1), (1, -2, 1)])


@pytest.mark.parametrize("digits", [None, 30])
def test_ldqbd_is_the_single_server_retrial_queue(digits):
    def blocks(n):  # lambda = 3, mu = 4, theta = 1
        return [[0, n], [0, 0]] if n else None, [[-3 - n, 3], [4, -7]], [[0, 0], [0, 3]]

    vectors = solvers.ldqbd(blocks, digits)
    with mpmath.workdps(60):
        mean = sum(n * vector.sum() for n, vector in enumerate(vectors))
        # rho (lambda / theta + rho) / (1 - rho)
        assert abs(mean / 11.25 - 1) < 10 ** -(digits or 10)


@pytest.mark.parametrize("edges", [0, 30, 60, 120, 400_000])
def test_components_agree_with_scipy(edges):
    size = max(50, edges // 2)
    source, target = np.random.default_rng(edges).integers(0, size, (2, edges))
    graph = scipy.sparse.csr_matrix((np.ones(edges), (source, target)), (size, size))
    count, labels = connected_components(graph, connection="strong")
    found, own = patterns.components(size, source, target)
    assert found == count == len(set(zip(labels, own, strict=True)))


class Interpreted(Float64):
    run, is_compiled = Backend.run, Backend.is_compiled


def test_an_elimination_makes_room_in_each_of_its_buffers():
    """They grow apart. It is interpreted, so that an index out of range is an error."""
    size = 40
    source = np.repeat(np.arange(size), 2)
    graph = Graph(
        size + 1, source, np.minimum(source + np.tile([1, 5], size), size), np.ones(2 * size)
    )
    elimination = Elimination(graph, np.arange(size), Interpreted())
    short = elimination._triangles.run_start[: size + 20]
    elimination._triangles = elimination._triangles._replace(run_start=short)
    found = elimination.finish().absorbed(np.eye(size + 1)[0])
    assert found[size] == pytest.approx(1, rel=1e-13)
