"""Newton's correction for the equation of the matrix G of a chain of M/G/1 type, in floats.

G is the least solution of A_-1 + A_0 G + A_1 G^2 + ... = 0, where A_k has the rates of changing the
level by k. Let X be an iterate, and F its residual in the fixed-point form of that equation. With N
the mean times in a level and B_j = N sum_{k >= j} A_k X^(k - j), the correction H solves

    H - sum_{j >= 1} B_j H X^j = F.

In the Schur basis of X, all X^j are triangular, so H is found column by column (Pérez, Telek and
Van Houdt), in O(K m^3 + m^4) operations for K blocks of m phases.
"""

import numpy as np

from markovspec.errors import AccuracyError
from markovspec_backends import Array, lazy_import


def correction(coefficients: Array, iterate: Array, residual: Array) -> Array:
    """H for `coefficients` = [B_1, B_2, ...]. It has as many rows as B, and columns as X."""
    with lazy_import:
        import scipy.linalg

    count, rows, _ = coefficients.shape
    triangle, basis = scipy.linalg.schur(iterate, output="complex")
    powers = np.empty((count, *triangle.shape), dtype=complex)
    powers[0] = triangle
    for j in range(1, count):
        powers[j] = powers[j - 1] @ triangle
    side_by_side = coefficients.transpose(1, 0, 2).reshape(rows, -1).astype(complex)
    # For each column, the matrix that multiplies it in its own equation.
    eigenvalue_powers = np.einsum("jcc->cj", powers)
    on_itself = (eigenvalue_powers @ coefficients.reshape(count, -1)).reshape(-1, rows, rows)
    solution = residual @ basis
    for column in range(len(triangle)):
        from_earlier = side_by_side @ (powers[:, :column, column] @ solution[:, :column].T).ravel()
        try:
            solution[:, column] = np.linalg.solve(
                np.eye(rows) - on_itself[column], solution[:, column] + from_earlier
            )
        except np.linalg.LinAlgError:
            raise AccuracyError("Newton's method for G met a singular system.") from None
    return (solution @ basis.conj().T).real
