"""Stationary distributions by generating functions and supplementary variables.

`series` has the arithmetic of functions of z. `equations` turns a model's rules into linear
equations for one generating function per phase. `solving` solves those, and fixes their unknown
constants. `means.py` reads means and distributions off the solution.
"""
