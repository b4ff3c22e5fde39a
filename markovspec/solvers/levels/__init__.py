"""Chains solved level by level: finite and level-dependent QBDs, and the maximum level."""
