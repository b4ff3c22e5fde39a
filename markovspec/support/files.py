"""Writes output files, such as tables, certificates and plots, whole or not at all.

The content goes to a hidden draft in the same folder, which is renamed when it is complete. So an
error, a full disk or Ctrl-C leaves the old file as it was. Text is UTF-8 on every system.
"""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from markovspec.errors import ModelError, describe


def read_path(path: object) -> Path:
    """What a user passed as the name of a file, checked, and with `~` expanded."""
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str) or not name or "\0" in name:
        raise ModelError(f"{describe(path)} is not the name of a file.")
    return Path(os.path.expanduser(name))


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an error of the operating system into one that names the file."""
    try:
        yield
    except OSError as error:
        raise ModelError(
            f'cannot write "{path}": {error.strerror or error}.\n'
            "Name a file in a folder that exists, has room and may be written to."
        ) from None


@contextlib.contextmanager
def output_file(path: object) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` if the block ends without an error."""
    named = read_path(path)
    with writing(named):
        if named.exists() and not named.is_file():  # a pipe or a device must not be replaced
            with named.open("wb") as stream:
                yield stream
            return
        target = Path(os.path.realpath(named))  # a symbolic link stays, and its target changes
        draft = target.with_name(f".{uuid.uuid4().hex}.part")
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: object, text: str) -> None:
    """Write the text as UTF-8, whole or not at all."""
    with output_file(path) as file:
        file.write(text.encode("utf-8"))
