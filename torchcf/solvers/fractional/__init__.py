"""The paper's family: fractional programming by W steps and MM steps, on narrow networks."""
