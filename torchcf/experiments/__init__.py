"""Comparisons on the same draws: the jobs, their sharing among processes, and the figures."""
