# For `torchcf solve --config`. 3.9045 bit/s/Hz on 1 held-out draws.
method: admm
start: rzf
mm_steps: 5
rho: auto
rho_scale: 0.1
rounds: 3
