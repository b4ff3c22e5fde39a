# COMPAT: markovspec.compiler.evaluation.breakpoints -> markovspec.large_levels
from markovspec.large_levels import FARTHEST, Breakpoints, degree  # noqa: F401
