"""Readings and rewritings of the declared rules that only one analysis asks for."""
