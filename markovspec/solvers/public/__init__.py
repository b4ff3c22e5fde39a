"""The solvers as functions of plain matrices, which read and check what they are given."""
