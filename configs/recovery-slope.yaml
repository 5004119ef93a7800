# The marker's current value and its slope, on a baseline hazard in three pieces.
extends: recovery-value.yaml
model:
  association: [value, slope]
  hazard: {cuts: [2, 4]}
simulation:
  truth:
    gamma: {value: 0.6, slope: 1.5}
    hazard: {cuts: [2, 4], rates: [0.05, 0.07, 0.1]}
