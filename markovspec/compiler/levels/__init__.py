"""The states in levels: the boundary, the repeating tail, and truncations."""
