"""The old home of `certify`, which now lies in `markovspec.certification`.

Pickles that release 0.2.0 stored name the class `Checked` in this module, so it must still be found
here. It is fetched only on demand, since `certification` builds on the analyses.
"""

import importlib


def __getattr__(name: str) -> object:
    if name != "Checked":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("markovspec.certification.certify"), name)
