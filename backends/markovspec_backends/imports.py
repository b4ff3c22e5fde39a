"""The lock under which anything is imported on first use.

sympy, pandas, matplotlib and numba each take up to a second to load, and a plain numeric solve
needs none of them. So they are imported inside the functions that use them:

    with lazy_import:
        import sympy

Such large packages import their own parts in circles. If two threads enter a circle at different
modules, Python hands one of them a module that is only half initialized. The lock prevents that.
"""

import threading

lazy_import = threading.RLock()
