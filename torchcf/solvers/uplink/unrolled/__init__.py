"""The solver `uplink`: smooth layers on the dual uplink, whose steps can be learned."""
