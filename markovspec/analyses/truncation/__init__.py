"""Where an infinite chain is truncated, and what error that causes."""
