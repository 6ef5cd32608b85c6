"""The solver `quasi-newton`: rounds of L-BFGS on the dual uplink."""
