"""A Markov chain as a list of edges, and what follows from their pattern alone."""
