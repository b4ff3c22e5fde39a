"""The lock under which anything is imported on first use.

Large packages import their own parts in circles. If two threads enter such a circle at different
modules, Python hands one of them a module that is only half initialized.
"""

import threading

lazy_import = threading.RLock()
