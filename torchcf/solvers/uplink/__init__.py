"""The quasi-Newton solver, on the dual uplink."""
