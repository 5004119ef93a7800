# Clayton's copula turned by 270 degrees, which joins early events to high measurements.
extends: recovery-value.yaml
simulation:
  copulas:
    gaussian: null
    clayton270: {family: clayton, rotation: 270}
candidates:
  Right: {family: clayton, rotation: 270}
  GJM: {family: gaussian}
