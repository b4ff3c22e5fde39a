"""A simulator that works straight from the rules, as a witness independent of the solvers."""

from .estimates import Estimate, Maximum
from .run import Simulation, simulate

__all__ = ["Estimate", "Maximum", "Simulation", "simulate"]
