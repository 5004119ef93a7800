# PBC with a penalised tau(t), whose smoothness the data choose, beside the paper's seven basis functions.
extends: pbc.yaml

candidates:
  PT18JM: null
  PGJM-12P: {family: gaussian, tau: {basis: 12, penalty: auto, prior_sd: none}}

prediction: null
