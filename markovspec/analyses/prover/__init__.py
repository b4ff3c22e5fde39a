"""The functions that a proof needs, found by the solvers. The checker trusts none of them."""
