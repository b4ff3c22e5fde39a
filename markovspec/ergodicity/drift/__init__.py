"""The numeric verdict on stability, from the drift of a model far from its origin."""
