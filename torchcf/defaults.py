"""Defaults that the command line shows without loading torch."""

MEMORY_LIMIT = 8.0
"""GB."""

STATION_TIMEOUT = 60.0
"""Seconds that one process of a ring waits for another."""

METHODS = ("quasi-newton", "relay", "admm", "centralized", "mrt", "zf", "rzf")
