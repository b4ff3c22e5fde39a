"""The laws of the times that `after` takes. Each file here is found, and its laws with it."""

import importlib
import pkgutil

from .base import LAWS, SUM_TOLERANCE, Law, Phases

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = ["LAWS", "SUM_TOLERANCE", "Law", "Phases"]
