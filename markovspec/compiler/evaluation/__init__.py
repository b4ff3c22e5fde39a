"""Expressions over whole arrays of states, and the points where they change their form."""
