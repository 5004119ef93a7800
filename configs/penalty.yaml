# A penalised tau(t) beside unpenalised ones of 4 to 12 basis functions, for a constant and for a wavy truth.
extends: parts/all.yaml

simulation:
  scenarios: [visits21]
  cases: [case1, case2]
  copulas: [gaussian]

candidates: [GJM-4, GJM-6, GJM-8, GJM-12, GJM-12P]
