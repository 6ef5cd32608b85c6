preset: strong-irs
stations: 2
users: 2
antennas: 2
surfaces: 1
elements: 4
subcarriers: 2
user_antennas: 2
streams: 1
antenna_limits: true
side: alternate
weights: [1, 2]
