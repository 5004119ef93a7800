# The same with the paper's formula, in which the last visit's copula runs on to the horizon.
extends: next-visit.yaml

prediction: {next_visit: never}
