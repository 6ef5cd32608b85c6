# The recipe of this run.
method: uplink
solver:
  rounds: 2
  hidden: 2
model: null
scenario:
  preset: strong-irs
  stations: 2
  users: 2
  antennas: 2
  surfaces: 1
  elements: 4
vary: {}
channels: null
read: {}
csi_error: 0.0
validation_draws: 4
test_draws: 4
scenes: 0
steps: 4
batch: 4
learning_rate: 0.01
validate_every: 2
patience: 8
round_cost: 0.0
mm_cost: 0.0
seed: 0
checkpoint: false
precision: single
device: cpu
processes: 1
memory_limit: 8.0
out: run
