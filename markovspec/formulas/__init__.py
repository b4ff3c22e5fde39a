"""Formulas for the stationary distribution of a model, in its parameters.

There are two methods, each in its folder: `matrix_geometric` for finite chains and
quasi-birth-death processes, and `generating_functions` for general service times, batches and
retrials. `common` has what both use. The files here choose a method, work out the conditions under
which its answer holds, check that answer against the numeric solver, and print it.
"""
