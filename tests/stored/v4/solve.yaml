max_received: [null, -75 dBm]
robust: true
