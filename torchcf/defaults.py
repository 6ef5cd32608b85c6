"""Defaults that the command line shows without loading torch."""

MEMORY_LIMIT = 8.0
"""GB: what a laptop can spare."""

STATION_TIMEOUT = 60.0
"""Seconds that one process of a ring waits for another: long enough for a slow one to load torch."""

METHODS = ("quasi-newton", "relay", "admm", "centralized", "mrt", "zf", "rzf", "uplink", "mmse")
"""Those that solve each draw by itself. The first is the default."""

DROP_METHODS = ("textbook", "team")
"""Those that solve a whole drop at once."""

TUNING_DRAWS = 128
"""Of a scenario, for `tune`. Half are held out."""
