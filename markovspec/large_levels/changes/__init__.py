"""Break points: the levels at which an expression changes its form."""
