"""From the rules of a model to linear equations for its partial generating functions."""
