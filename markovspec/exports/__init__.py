"""Models and generators in the formats of other programs."""
