"""The tests, and the NumPy reference that the benchmark shares."""
