"""The pieces that solvers share: the W step, the θ step, graphs and L-BFGS."""
