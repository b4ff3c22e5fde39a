"""Expression trees: their operators, how they are read, and what they mean in one state."""
