"""Only a name that stored pickles use. The formulas themselves are in `markovspec.formulas`."""
