surface: {kind: star, coupled: true}
objective: min-rate
rounds: 6
