"""The distribution of a finite chain at given times."""
