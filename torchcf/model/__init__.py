"""Channels, scenarios, rates and the surrogate."""
