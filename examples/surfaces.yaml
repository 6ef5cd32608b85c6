# Passive against other surfaces. Half of the users stand behind the STAR surface; the others reflect to all users.
#   torchcf compare --config examples/surfaces.yaml --out runs/surfaces
scenario: {preset: strong-irs, side: alternate}
vary:
  elements: [8, 16, 24, 32]
draws: 50
methods:
  Passive: quasi-newton
  Lossy: {surface: {kind: lossy}}
  Active, 1 µW: {surface: {kind: active, power: -30 dBm, noise: -84 dBm}}
  STAR: {surface: {kind: star}}
  Groups of 8: {surface: {kind: beyond-diagonal, group: 8}}
  No IRS: no-irs
