"""The reachable states, and the transitions between them."""
