# What each objective gives the weakest users, where there are as many users as antennas.
#   torchcf compare --config examples/fairness.yaml --out runs/fairness
scenario: {preset: strong-irs, users: 8, antennas: 2}
plots: cdf
methods:
  Sum-rate: {objective: sum-rate}
  Proportional: {objective: proportional}
  Min-rate: {objective: min-rate}
