# The uplink sees channel estimates, and the loss is the rate on the true channels.
method: uplink
scenario: {preset: strong-irs, users: 6, antennas: 2, power: 20 dBm, csi_error: 0.05}
steps: 1000
batch: 32
validate_every: 200
learning_rate: 0.005
