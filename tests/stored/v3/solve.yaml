objective: {kind: energy-efficiency, static_power: 5 mW, efficiency: 0.9}
min_rates: [0.5, 1]
