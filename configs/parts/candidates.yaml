# Models to fit. GJM is Gaussian and T4JM is t with 4 df; the number counts the basis functions of tau(t).
# RJM is the regular joint model, which has no copula.
candidates:
  GJM-1: {family: gaussian, tau: {basis: 1, prior_sd: none}}
  GJM-4: {family: gaussian, tau: {basis: 4, range: [0, 10.2], prior_sd: none}}
  GJM-4-prior: {family: gaussian, tau: {basis: 4, range: [0, 10.2], prior_sd: 5}}
  GJM-5: {family: gaussian, tau: {basis: 5, range: [0, 10.2], prior_sd: none}}
  GJM-6: {family: gaussian, tau: {basis: 6, range: [0, 10.2], prior_sd: none}}
  GJM-7: {family: gaussian, tau: {basis: 7, range: [0, 10.2], prior_sd: none}}
  GJM-8: {family: gaussian, tau: {basis: 8, range: [0, 10.2], prior_sd: none}}
  GJM-12: {family: gaussian, tau: {basis: 12, range: [0, 10.2], prior_sd: none}}
  GJM-12P: {family: gaussian, tau: {basis: 12, range: [0, 10.2], penalty: auto, prior_sd: none}}
  T4JM-4: {family: t, df: 4, tau: {basis: 4, range: [0, 10.2], prior_sd: none}}
  Frank-4: {family: frank, tau: {basis: 4, range: [0, 10.2], prior_sd: none}}
  RJM: {family: independence}
