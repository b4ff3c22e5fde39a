"""The Markov chain of one waiting customer, derived from the chain or the rules of a model."""
