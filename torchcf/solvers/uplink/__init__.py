"""The engine of `quasi-newton` and `uplink`, which design the downlink by solving its dual uplink.

Begin with search/iteration.py, which lists the steps of one round. docs/uplink.md derives the equations, and
docs/architecture.md says which file holds each. All files use these symbols and words:

- H (S,F,R,N) is the channel, surface included, for S draws, F subcarriers, R = K·Nr user antennas and N BS antennas.
- W (S,F,N,Q) is the downlink precoder for Q = K·D streams, and a = H W is what the users receive.
- μ (S,P) holds the prices: one Lagrange multiplier for each of the P power limits.
- T (S,F,K,Nr,D) holds the `signals` that the users send in the uplink. Their powers are λ.
- Γ = H diag(μ)^-1 H^H is the `gram` matrix, and E = (I + T^H Γ T)^-1 holds the `errors` of the MMSE receiver.
- X (S,F,R,Q) holds the `beams`, from which each BS makes its own precoder W_b = H_b^H X / μ_b.
- U is the objective as a function of the rates r, and its `slopes` are ∂U/∂r_k.
- x is the point that the search moves. It holds T up to scale, and the free numbers of the surface: the real
  parameters, such as angles, that give its coefficients φ.
- The budget is the power that the uplink may spend, and the `power_price` is ∂U/∂budget. It is not one of the μ.
- A load is a power divided by its limit. A design is a feasible W with its φ, and its merit ranks it among others.
"""
