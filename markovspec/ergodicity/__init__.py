"""Stability: is the chain positive recurrent, and under which condition on its parameters?"""
