# For `torchcf reproduce --config`. Made with torchcf 0.1.0, torch 2.13.0+cpu, cpu.
presets:
- paper
- strong-irs
draws: 8
seed: 0
rounds: 30
traced_rounds: 40
powers:
- 0.0
- 10.0
antennas:
- 4
- 8
elements:
- 8
- 16
users:
- 2
- 4
wide_powers:
- -20.0
- 0.0
- 20.0
stations:
- 4
- 16
