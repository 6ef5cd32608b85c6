# For `torchcf compare --config`. Made with torchcf 0.2.0, torch 2.13.0+cpu, cpu.
channels: [channels.npz]
read: {}
seed: 0
methods: [{label: quasi-newton, method: quasi-newton}, {label: stored, results: result.mat}]
vary: {}
plots: [mean]
precision: double
memory_limit: 8.0
surface:
  kind: star
  coupled: true
objective: min-rate
rounds: 6
