# Every part. A study extends this file, and lists the scenarios, cases, copulas and candidates that it needs.
extends: [model.yaml, scenarios.yaml, cases.yaml, copulas.yaml, candidates.yaml]
