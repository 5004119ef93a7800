# Most subjects enter late, and those with a high marker are less likely to live that long. Conditional truncation
# describes the survivors, so it misses the mean and variance at time 0.
extends: recovery-value.yaml
simulation:
  entry: {uniform: [0, 4], late: 0.8}
candidates:
  Conditional: {family: gaussian, truncation: conditional}
