"""Run cells of the grid from the command line: `python tests/grid --help`."""

import sys
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parents[1])

from grid.command import main  # noqa: E402

sys.exit(main())
