"""The number systems in which markovspec's solvers compute.

A solver, such as the elimination of states in a Markov chain, is written once, against the
interface `Backend`. It then runs in any of three number systems:

| class | numbers | a user asks for it by |
| --- | --- | --- |
| `Float64` | hardware floats | nothing |
| `Multiprecision` | floats of any length, with exponents that do not overflow | `digits=50` |
| `Exact` | rationals | `exact=True` |

A solver's inner loops are marked with `@kernel`. They are compiled to machine code once that pays
(`kernels.py`, `jit.py`, `machine_code/`). This package is internal to markovspec, and imports
nothing from it.
"""

from .base import Array, Backend, Number
from .exact import Exact
from .float64 import Float64
from .imports import lazy_import
from .kernels import add_four, add_multiple, kernel, wide_kernel
from .multiprecision import Multiprecision

__all__ = [
    "Array",
    "Backend",
    "Exact",
    "Float64",
    "Multiprecision",
    "Number",
    "add_four",
    "add_multiple",
    "kernel",
    "lazy_import",
    "wide_kernel",
]
