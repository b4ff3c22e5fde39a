"""A generator and its states in the formats of Matrix Market, numpy and MATLAB."""

from pathlib import Path

import numpy as np
from scipy import io

from markovspec.compiler.levels.matrix import LevelMatrix
from markovspec.support.files import output_file


def write_mtx(found: LevelMatrix, path: Path) -> list[Path]:
    """Line i after the header of the state list is row i of the matrix, counted from 1."""
    beside = path.parent / f"{path.stem}.states.csv"
    with output_file(path) as matrix, output_file(beside) as states:
        note = f" A generator: rows sum to zero. Its states are in {beside.name!a}."
        io.mmwrite(matrix, found.matrix, comment=note, precision=17, symmetry="general")
        states.write((",".join(found.names) + "\n").encode())
        np.savetxt(states, found.states, fmt="%d", delimiter=",")
    return [path, beside]


def write_npz(found: LevelMatrix, path: Path) -> list[Path]:
    """The layout of `scipy.sparse.save_npz`, with three more arrays."""
    matrix = found.matrix
    with output_file(path) as file:
        np.savez_compressed(
            file,
            format=b"csr",
            shape=matrix.shape,
            data=matrix.data,
            indices=matrix.indices,
            indptr=matrix.indptr,
            states=found.states,
            names=np.array(found.names),
            levels=found.levels,
        )
    return [path]


def write_mat(found: LevelMatrix, path: Path) -> list[Path]:
    """`blocks{i}` leads from level `block_levels(i, 1)` to level `block_levels(i, 2)`."""
    names, first, place = np.unique(found.levels, return_index=True, return_inverse=True)
    spans = list(map(slice, first, [*first[1:], len(place)]))
    pairs = np.unique(place[np.column_stack(found.matrix.nonzero())], axis=0)
    blocks = np.empty(len(pairs), dtype=object)
    for number, (source, target) in enumerate(pairs):
        blocks[number] = found.matrix[spans[source], spans[target]]
    content = {
        "Q": found.matrix,
        "states": found.states.astype(float),  # MATLAB does not mix integer types with doubles
        "names": np.array(found.names, dtype=object),
        "levels": found.levels.astype(float),
        "blocks": blocks,
        "block_levels": names[pairs].astype(float),
    }
    with output_file(path) as file:
        io.savemat(file, content, do_compression=True, oned_as="column")
    return [path]
