"""The model language: expressions, rules, models and model files."""

import sys

from .expressions import tree

sys.modules[f"{__name__}.tree"] = tree  # where models pickled by release 0.1.0 look for it
