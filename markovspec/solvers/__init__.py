"""The numerical algorithms, which know numbers and graphs but no model.

The names in `__all__` take plain matrices, and are public. They are imported on first use, so that
solving a model loads only the algorithms that it needs.
"""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from markovspec_backends import lazy_import as _lazy_import

if TYPE_CHECKING:
    from .public.matrices import g_matrix, r_matrix, stationary_vector
    from .public.maximum import max_level
    from .public.qbds import finite_qbd, ldqbd, qbd

__all__ = ["finite_qbd", "g_matrix", "ldqbd", "max_level", "qbd", "r_matrix", "stationary_vector"]

_FILES = {
    "finite_qbd": "qbds",
    "g_matrix": "matrices",
    "ldqbd": "qbds",
    "max_level": "maximum",
    "qbd": "qbds",
    "r_matrix": "matrices",
    "stationary_vector": "matrices",
}


def __getattr__(name: str) -> Callable[..., object]:
    if name not in _FILES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _lazy_import:
        module = importlib.import_module(f".public.{_FILES[name]}", __name__)
    function = globals()[name] = getattr(module, name)
    return function


def __dir__() -> list[str]:
    return list(__all__)
