preset: strong-irs
stations: 2
users: 3
antennas: 2
surfaces: 1
elements: 4
power: [0 dBm, 2 mW]
noise: 4e-12
weights: [1, 2, 0.5]
serving: 1
csi_error: 0.01
