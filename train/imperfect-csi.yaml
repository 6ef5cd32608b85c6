# The solver sees channel estimates, and the loss is the rate on the true channels.
method: relay
solver:
  rounds: 6
  extrapolation: false
scenario:
  preset: strong-irs
  csi_error: 0.05
steps: 600
batch: 48
validate_every: 50
