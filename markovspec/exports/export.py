"""`export`: a model or its generator as a file for another program."""

from pathlib import Path

from markovspec.compiler.driver import compile_model
from markovspec.errors import ModelError, unknown
from markovspec.language.expressions import Values
from markovspec.language.model import Model
from markovspec.support.files import read_path, write_text

from .matrices import write_mat, write_mtx, write_npz
from .prism import prism_text

_MATRICES = {"mtx": write_mtx, "npz": write_npz, "mat": write_mat}
FORMATS = (*_MATRICES, "prism", "sm")


def export(
    model: Model,
    path: object,
    values: Values = None,
    *,
    levels: int | None = None,
    format: str | None = None,
) -> list[Path]:
    """Write the generator ("mtx", "npz", "mat") or the rules ("prism", "sm"), and list the files.

    The format is the suffix of `path`, unless it is given. An infinite model needs `levels`, its
    last level: a jump beyond it stops there, or does not happen if there is no such state.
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
