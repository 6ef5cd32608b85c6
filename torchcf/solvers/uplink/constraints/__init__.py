"""The constraints of the dual uplink: one file a kind."""
