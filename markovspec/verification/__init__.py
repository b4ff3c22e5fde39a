"""Checks of results: more digits, another algorithm, the balance of the rules, a printed value."""
