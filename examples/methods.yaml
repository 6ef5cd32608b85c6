# The decentralized methods against the backhaul that they use.
#   torchcf compare --config examples/methods.yaml --out runs/methods
scenario: strong-irs
plots: [symbols, rounds, time]
methods:
  Quasi-Newton: {method: quasi-newton, rounds: 30}
  Relay: {method: relay, rounds: 30}
  ADMM: {method: admm, rounds: 30}
  Learned uplink: {method: uplink, model: general}
  Learned relay: {method: relay, model: general}
  Learned ADMM: {method: admm, model: general}
