"""The likelihood: `conditional` on the random effects, and `marginal` over them by a compiled kernel."""
