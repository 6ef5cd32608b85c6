"""`compare`: comparisons of a user's own."""
