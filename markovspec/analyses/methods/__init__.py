"""The ways to solve a model. Each hands the compiler's blocks to a solver."""
