"""The numeric verdict on stability, from the mean drift of the level."""
