# Learns how many rounds and MM steps are worth their cost, in bit/s/Hz.
method: admm
solver:
  rounds: 10
  mm_steps: 8
  start: rzf
scenario: strong-irs
round_cost: 0.05
mm_cost: 0.005
steps: 600
batch: 32
validate_every: 50
