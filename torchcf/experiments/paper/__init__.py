"""`reproduce`: the comparisons of the paper, its claims, and the report."""
