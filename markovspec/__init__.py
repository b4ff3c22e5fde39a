"""Declare a Markov model as transition rules; get its stability condition and distributions.

The names in `__all__`, here and in `solvers` and `plots`, are public. All else is internal.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from markovspec_backends import lazy_import as _lazy_import

from .errors import AccuracyError, LimitError, MarkovSpecError, ModelError, UnstableError
from .gallery import example
from .language.files import load, loads
from .language.model import Model
from .support.limits import limits

__version__ = "0.3.0"

# Imported on first use, so that a numeric solve does not wait for sympy or pandas.
_LAZY = {
    "certify": "certification.certify",
    "check_certificate": "certification.certify",
    "closed_form": "analyses.closed_form",
    "export": "exports.export",
    "first_passage": "analyses.first_passage",
    "generator": "symbolic.generator.generator",
    "max_level": "analyses.max_level",
    "optimize": "studies.optimize",
    "sensitivity": "studies.sensitivity",
    "simulate": "simulation",
    "stability": "ergodicity.conditions.stability",
    "stationary": "analyses.stationary",
    "sweep": "studies.sweep",
    "transient": "analyses.transient",
    "verify": "verification.run",
    "waiting_time": "analyses.waiting_time",
}

if TYPE_CHECKING:
    from .analyses.closed_form import closed_form
    from .analyses.first_passage import first_passage
    from .analyses.max_level import max_level
    from .analyses.stationary import stationary
    from .analyses.transient import transient
    from .analyses.waiting_time import waiting_time
    from .certification.certify import certify, check_certificate
    from .ergodicity.conditions.stability import stability
    from .exports.export import export
    from .simulation import simulate
    from .studies.optimize import optimize
    from .studies.sensitivity import sensitivity
    from .studies.sweep import sweep
    from .symbolic.generator.generator import generator
    from .verification.run import verify

__all__ = [
    "AccuracyError",
    "LimitError",
    "MarkovSpecError",
    "Model",
    "ModelError",
    "UnstableError",
    "certify",
    "check_certificate",
    "closed_form",
    "example",
    "export",
    "first_passage",
    "generator",
    "limits",
    "load",
    "loads",
    "max_level",
    "optimize",
    "sensitivity",
    "simulate",
    "stability",
    "stationary",
    "sweep",
    "transient",
    "verify",
    "waiting_time",
]


def __getattr__(name: str) -> Any:
    if name not in (*_LAZY, "plots", "solvers"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _lazy_import:
        module = importlib.import_module(f".{_LAZY.get(name, name)}", __name__)
    value = globals()[name] = getattr(module, name) if name in _LAZY else module
    return value


def __dir__() -> list[str]:
    return [*__all__, "plots", "solvers"]
