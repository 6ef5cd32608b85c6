# Remakes the shipped model `--method uplink --model strong-irs`.
method: uplink
solver: {rounds: 6, hidden: 32}
scenario: strong-irs
steps: 2500
batch: 48
validate_every: 250
patience: 20
learning_rate: 0.005
