"""The engine on the dual uplink. docs/uplink.md has its equations, and says which file holds each."""
