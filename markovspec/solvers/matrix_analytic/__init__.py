"""Chains whose levels are all alike: the matrices G and R, and Ramaswami's recursion."""
