"""Sweeps, figures and the report."""
