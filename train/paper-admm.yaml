# Remakes the shipped model `--method admm --model paper`.
method: admm
solver:
  rounds: 6
  mm_steps: 5
  start: rzf
scenario: paper
vary: # each step picks one value of each
  power: [-5 dBm, 0 dBm, 0 dBm, 0 dBm, 0 dBm, 5 dBm, 25 dBm, 40 dBm]
  stations: [3, 4, 4, 5]
  users: [3, 4, 4, 5]
  elements: [8, 16, 16, 32]
steps: 1300
batch: 48
validate_every: 50
