# Remakes the shipped model `--method uplink --model general`.
method: uplink
solver: {rounds: 6, hidden: 48}
scenario: strong-irs
vary: # each step picks one value of each
  stations: [1, 1, 2, 3, 4, 4, 4, 5, 5, 6, 6, 8, 16]
  users: [1, 2, 3, 4, 4, 4, 4, 6, 8, 8, 8, 12]
  antennas: [1, 2, 2, 2, 4, 4, 8, 8]
  surfaces: [0, 1, 2, 3, 3, 3, 3, 3, 3, 3, 3, 4]
  elements: [4, 16, 16, 16, 32, 32, 64]
  power: [-20 dBm, -15 dBm, -10 dBm, -10 dBm, -5 dBm, 0 dBm, 0 dBm, 0 dBm, 10 dBm, 20 dBm, 20 dBm, 30 dBm, 50 dBm]
  direct_gain_db: [-32, -32, -32, -32, -32, -20, -50, -200, -200] # the last blocks the direct path
  irs_ue_gain_db: [-32, -15, -8, 0, 0, 0, 0, 0, 10]
  rician_factor: [0, 1, 1, 10]
  shadowing_db: [0, 0, 0, 6, 12]
  blockage: [0, 0, 0, 0.2]
  serving: [null, null, null, null, null, 1, 2, 2, 3, 3, 3]
  irs_ue_per_station: [false, false, false, true, true]
  weight_spread_db: [0, 0, 0, 3]
scenes: 96
validation_draws: 768
test_draws: 768
steps: 3000
batch: 16
validate_every: 500
patience: 20
learning_rate: 0.003
