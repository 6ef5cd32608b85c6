# Rate against the length of the pilots, in the scene of Jiang, Cheng and Yu:
# torchcf compare --config examples/pilots.yaml --out runs/pilots
scenario: jiang
draws: 4000
precision: single
vary: {pilots.length: [3, 6, 9, 15, 30, 60]}
methods:
  Perfect CSI: {scenario: {pilots: null}}
  Mixture, learned patterns: {scenario: {pilots: {patterns: learned}}}
  Mixture: quasi-newton
  LMMSE: {scenario: {pilots: {estimator: lmmse}}}
  Least squares: {scenario: {pilots: {estimator: ls}}}
baseline: LMMSE
