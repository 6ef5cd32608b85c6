preset: demir
stations: 3
antennas: 2
users: 3
station_area: [[0, 0, 10], [150, 150, 10]]
user_area: [[0, 0], [150, 150]]
pilots: {length: 2}
realizations: 20
