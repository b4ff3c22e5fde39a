"""Writing a generator matrix and its states in the formats of Matrix Market, numpy and MATLAB.

Each writer takes the sparse matrix, whose states are in the order of their levels, and returns the
files that it wrote. A file appears whole or not at all.
"""

from pathlib import Path

import numpy as np
from scipy import io

from markovspec.compiler.levels.matrix import LevelMatrix
from markovspec.support.files import output_file


def write_mtx(generator: LevelMatrix, path: Path) -> list[Path]:
    """The matrix, and a CSV file of its states.

    Line i after the header of the state list is row i of the matrix, counted from 1.
    """
    state_list = path.parent / f"{path.stem}.states.csv"
    with output_file(path) as matrix, output_file(state_list) as states:
        note = f" A generator: rows sum to zero. Its states are in {state_list.name!a}."
        io.mmwrite(matrix, generator.matrix, comment=note, precision=17, symmetry="general")
        states.write((",".join(generator.names) + "\n").encode())
        np.savetxt(states, generator.states, fmt="%d", delimiter=",")
    return [path, state_list]


def write_npz(generator: LevelMatrix, path: Path) -> list[Path]:
    """The layout of `scipy.sparse.save_npz`, with three more arrays."""
    matrix = generator.matrix
    with output_file(path) as file:
        np.savez_compressed(
            file,
            format=b"csr",
            shape=matrix.shape,
            data=matrix.data,
            indices=matrix.indices,
            indptr=matrix.indptr,
            states=generator.states,
            names=np.array(generator.names),
            levels=generator.levels,
        )
    return [path]


def write_mat(generator: LevelMatrix, path: Path) -> list[Path]:
    """The matrix Q, its states, and its blocks between levels that are not zero.

    `blocks{i}` leads from level `block_levels(i, 1)` to level `block_levels(i, 2)`.
    """
    levels, first_row, level_of_row = np.unique(
        generator.levels, return_index=True, return_inverse=True
    )
    spans = list(map(slice, first_row, [*first_row[1:], len(level_of_row)]))
    # The pairs of levels between which there is a rate, by their places in `levels`.
    pairs = np.unique(level_of_row[np.column_stack(generator.matrix.nonzero())], axis=0)
    blocks = np.empty(len(pairs), dtype=object)
    for number, (source, target) in enumerate(pairs):
        blocks[number] = generator.matrix[spans[source], spans[target]]
    content = {
        "Q": generator.matrix,
        "states": generator.states.astype(float),  # MATLAB does not mix integer types with doubles
        "names": np.array(generator.names, dtype=object),
        "levels": generator.levels.astype(float),
        "blocks": blocks,
        "block_levels": levels[pairs].astype(float),
    }
    with output_file(path) as file:
        io.savemat(file, content, do_compression=True, oned_as="column")
    return [path]
