# For `torchcf compare --config`. Made with torchcf 0.3.0, torch 2.13.0+cpu, cpu.
scenario:
  stations: 2
  users: 2
  antennas: 2
  surfaces: 1
  elements: 4
  irs_ue_gain_db: 0.0
read: {}
draws: 2
seed: 0
methods: [{label: Known, method: uplink}, {label: Estimated, method: uplink, scenario: {
      csi_error: 0.1}}]
vary: {}
plots: [mean]
y_label: Rate
bands: false
precision: double
memory_limit: 8.0
