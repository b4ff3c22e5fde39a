"""What an expression does at large levels."""

from .breakpoints import FARTHEST, Breakpoints, degree

__all__ = ["FARTHEST", "Breakpoints", "degree"]
