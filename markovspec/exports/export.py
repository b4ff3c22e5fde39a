"""`export`: a model or its generator as a file for another program.

The generator goes to Matrix Market, numpy or MATLAB files as a sparse matrix, with a list of its
states. The rules go to the language of the model checkers PRISM and Storm.
"""

from __future__ import annotations

import os
from pathlib import Path

from markovspec.compiler.driver import compile_model
from markovspec.errors import ModelError, unknown
from markovspec.language.expressions import Values
from markovspec.language.model import Model
from markovspec.support.files import read_path, write_text
from markovspec.support.guards import within_memory

from .matrices import write_mat, write_mtx, write_npz
from .prism import prism_text

_MATRICES = {"mtx": write_mtx, "npz": write_npz, "mat": write_mat}
FORMATS = (*_MATRICES, "prism", "sm")


@within_memory
def export(
    model: Model,
    path: str | os.PathLike[str],
    values: Values = None,
    *,
    levels: int | None = None,
    format: str | None = None,
) -> list[Path]:
    """Write a model's generator, or its rules, for another program.

    Parameters
    ----------
    model : Model
    path : str or path
    values : mapping, optional
        Values for parameters, in place of their defaults.
    levels : int, optional
        The last level, which an infinite model needs. A jump beyond it stops there, or does not
        happen if there is no such state.
    format : {"mtx", "npz", "mat", "prism", "sm"}, optional
        By default, the suffix of `path`. The first three hold the generator, for Matrix Market,
        numpy and MATLAB. The others hold the rules, in the PRISM language.

    Returns
    -------
    list of pathlib.Path
        The files that were written. Beside a Matrix Market file, one lists the states.

    Raises
    ------
    ModelError
        If a clock is not of phase type, `levels` is missing, or the file cannot be written.

    Examples
    --------
    >>> import tempfile
    >>> import markovspec as ms
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     files = ms.export(ms.example("mmc"), f"{folder}/queue.mtx", levels=20)
    >>> [file.name for file in files]
    ['queue.mtx', 'queue.states.csv']
    """
    target = read_path(path)
    kind = str(target.suffix if format is None else format).lower().removeprefix(".")
    if kind not in FORMATS:
        raise ModelError(unknown("format", kind, FORMATS))
    generator = compile_model(model, values)
    if kind in _MATRICES:
        return _MATRICES[kind](generator.matrix(levels), target)
    write_text(target, prism_text(generator, levels))
    return [target]
