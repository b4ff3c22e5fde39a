"""Proofs of positive recurrence by Foster's criterion, with parameters as symbols."""
