"""Newton's correction for the equation of G, in floats.

With N the sojourn times in a level and B_j = N sum_{k >= j} A_k X^(k - j), the correction H to an
iterate X with residual F solves H - sum_{j >= 1} B_j H X^j = F. In the Schur basis of X it is
found column by column (Pérez, Telek and Van Houdt), in O(K m^3 + m^4) operations.
"""

import numpy as np

from markovspec.errors import AccuracyError
from markovspec_backends import Array, lazy_import


def correction(steps: Array, iterate: Array, residual: Array) -> Array:
    """H for `steps` = [B_1, B_2, ...]. H has as many rows as B, and as many columns as X."""
    with lazy_import:
        import scipy.linalg

    count, rows, _ = steps.shape
    triangle, basis = scipy.linalg.schur(iterate, output="complex")
    power = np.empty((count, *triangle.shape), dtype=complex)
    power[0] = triangle
    for j in range(1, count):
        power[j] = power[j - 1] @ triangle
    wide = steps.transpose(1, 0, 2).reshape(rows, -1).astype(complex)
    diagonals = np.einsum("jcc->cj", power)
    own = (diagonals @ steps.reshape(count, -1)).reshape(-1, rows, rows)
    solution = residual @ basis
    for c in range(len(triangle)):
        known = solution[:, c] + wide @ (power[:, :c, c] @ solution[:, :c].T).ravel()
        try:
            solution[:, c] = np.linalg.solve(np.eye(rows) - own[c], known)
        except np.linalg.LinAlgError:
            raise AccuracyError("Newton's method for G met a singular system.") from None
    return (solution @ basis.conj().T).real
