"""Declare a Markov model as transition rules; get its stability condition and distributions.

The names in `__all__` and in `markovspec.solvers.__all__` are public. All else is internal.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._limits import limits
from .errors import AccuracyError, LimitError, MarkovSpecError, ModelError, UnstableError
from .gallery import example
from .language.files import load, loads
from .language.model import Model

__version__ = "0.1.0"

# Imported on first use, so that a numeric solve does not wait for sympy or pandas.
_LAZY = {
    "stationary": "analyses.stationary",
    "max_level": "analyses.max_level",
    "first_passage": "analyses.first_passage",
    "transient": "analyses.transient",
    "verify": "analyses.verify",
    "simulate": "simulation",
    "generator": "symbolic.generator",
    "stability": "symbolic.stability",
    "closed_form": "symbolic.closed_form",
    "sweep": "studies.sweep",
    "sensitivity": "studies.sensitivity",
    "optimize": "studies.optimize",
}

if TYPE_CHECKING:
    pass

__all__ = [
    "AccuracyError",
    "LimitError",
    "MarkovSpecError",
    "Model",
    "ModelError",
    "UnstableError",
    "example",
    "limits",
    "load",
    "loads",
]


def __getattr__(name: str) -> Any:
    if name == "solvers":
        return importlib.import_module(".solvers", __name__)
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
