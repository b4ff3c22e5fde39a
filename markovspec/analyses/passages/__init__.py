"""Ways to a passage time or a wait that suit a special structure: levels that repeat without end,
very long chains, and many times at once."""
