# One setting of the surface has to serve all subcarriers, so it gains less as the band widens.
#   torchcf compare --config examples/wideband.yaml --out runs/wideband
scenario: {preset: strong-irs, subcarriers: 16, user_antennas: 2, antennas: 4, antenna_limits: true, power: 20 dBm}
vary:
  bandwidth: [1e6, 4e6, 16e6, 64e6]
draws: 20
methods:
  Quasi-Newton: quasi-newton
  Random phases: random-phases
  No IRS: no-irs
  Local RZF: rzf
