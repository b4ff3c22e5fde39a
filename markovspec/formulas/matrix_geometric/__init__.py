"""Formulas from the blocks of the generator: for finite chains, birth-death chains and QBDs."""
