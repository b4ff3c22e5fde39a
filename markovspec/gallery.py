"""The example models that ship with the package."""

from pathlib import Path

from markovspec.language.files import load
from markovspec.language.model import Model

from .errors import ModelError, unknown


def folder() -> Path:
    """Where the examples are: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).parent
    return (
        package / "_examples" if (package / "_examples").is_dir() else package.parent / "examples"
    )


def names() -> list[str]:
    return sorted(path.stem for path in folder().glob("*.toml"))


def path(name: str) -> Path:
    stem = str(name).removesuffix(".toml")
    if stem not in names():
        raise ModelError(unknown("example", name, names()))
    return folder() / f"{stem}.toml"


def example(name: str) -> Model:
    """The example model called `name`; `markovspec examples` lists them."""
    return load(path(name))
