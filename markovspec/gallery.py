"""Finds and loads the example models that ship with the package.

They are ordinary model files, from the M/M/c queue to the MAP/PH/c retrial queue, in the folder
`examples/` of the project. An example's name is that of its file without ".toml".
"""

from pathlib import Path

from markovspec.language.files import load
from markovspec.language.model import Model

from .errors import ModelError, unknown


def folder() -> Path:
    """Where the examples are: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).parent
    installed = package / "_examples"
    return installed if installed.is_dir() else package.parent / "examples"


def names() -> list[str]:
    """The names of all examples, in alphabetical order."""
    return sorted(file.stem for file in folder().glob("*.toml"))


def path(name: str) -> Path:
    """The file of an example. Only a listed name is taken, so none leads out of the folder."""
    stem = str(name).removesuffix(".toml")
    if stem not in names():
        raise ModelError(unknown("example", name, names()))
    return folder() / f"{stem}.toml"


def example(name: str) -> Model:
    """Load one of the example models.

    Parameters
    ----------
    name : str
        Such as "mmc" or "mmc_retrial". The command `markovspec examples` lists them.

    Returns
    -------
    Model
        A new copy, to which rules may be added.

    Raises
    ------
    ModelError
        If there is no such example.

    Examples
    --------
    >>> import markovspec as ms
    >>> ms.example("mmc_retrial").parameters["c"]
    5
    """
    return load(path(name))
