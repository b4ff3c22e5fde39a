"""What is asked of each public call. Every module in this folder registers its checks."""

import importlib
import pkgutil

from .registry import CHECKS

__all__ = ["CHECKS"]

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f".{_module.name}", __name__)
