# The standard figure of a cell-free paper: the CDF of the users' hardening bounds.
# torchcf compare --config examples/drops.yaml --out runs/drops
scenario: demir
draws: 20
metric: hardening
plots: [cdf, symbols]
methods:
  MR: {method: textbook, precoder: mr}
  LP-MMSE: {method: textbook, precoder: lp-mmse}
  L-MMSE: {method: textbook, precoder: l-mmse}
  P-MMSE: {method: textbook, precoder: p-mmse}
  MMSE: {method: textbook, precoder: mmse}
  Team, each alone: {method: team, sharing: none}
  Team, one pass: {method: team, sharing: next}
  Team, all shared: {method: team, sharing: all}
baseline: MMSE
