"""General numerical methods on batches. They know nothing of radio."""
