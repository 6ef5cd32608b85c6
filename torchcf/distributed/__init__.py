"""One process a base station."""
