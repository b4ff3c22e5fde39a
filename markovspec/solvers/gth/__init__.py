"""Gaussian elimination without subtraction (Grassmann, Taksar and Heyman)."""
