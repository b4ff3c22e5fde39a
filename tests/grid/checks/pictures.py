"""Reading the curves back from a picture."""

import contextlib


@contextlib.contextmanager
def drawn(axes):
    """{label: (x, y)} for the lines of these matplotlib axes, which are closed afterwards."""
    from matplotlib import pyplot

    try:
        yield {line.get_label(): line.get_data() for line in axes.get_lines()}
    finally:
        pyplot.close(axes.figure)
