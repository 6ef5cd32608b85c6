# The recipe of this run.
method: admm
solver:
  rounds: 2
  mm_steps: 2
  hidden: 2
scenario:
  preset: strong-irs
  stations: 2
  users: 3
  antennas: 2
  surfaces: 1
  elements: 4
vary: {}
channels: null
read: {}
csi_error: 0.0
validation_draws: 16
test_draws: 4
steps: 20
batch: 8
learning_rate: 0.01
validate_every: 10
patience: 8
round_cost: 0.0
mm_cost: 0.0
seed: 0
checkpoint: false
precision: single
device: cpu
processes: 1
memory_limit: 8.0
out: runs/recipe
