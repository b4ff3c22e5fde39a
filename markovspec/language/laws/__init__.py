"""The probability laws of the times that a rule's `after` takes: service times, vacations, ...

`base.py` says what a law must provide. Each other file holds one family of laws, or a numerical
method for some. Every file here is imported, and so each law enters `LAWS` under its name.
"""

import importlib
import pkgutil

from .base import LAWS, SUM_TOLERANCE, Law, Phases

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = ["LAWS", "SUM_TOLERANCE", "Law", "Phases"]
