preset: strong-irs
stations: 2
antennas: 2
users: 2
surfaces: 1
elements: 4
power: 10 dBm
user_area: [[40, 40], [60, 60]]
