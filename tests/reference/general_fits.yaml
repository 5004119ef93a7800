value:
  config:
    data:
      file: pbc.csv
      end: years
      events: [dead, transplant]
      levels:
        drug: [placebo, D-penicillamine]
    model:
      longitudinal: log(bili) ~ time + drug + age
      survival: ~ drug + age
      association: value
      hazard:
        cuts: [3, 6]
    candidates:
      M: {family: independence}
  loglik: -1953.091
  estimates:
    long.Intercept: [0.514405, 0.272181]
    long.time: [0.190724, 0.0134204]
    long.drug[T.D-penicillamine]: [-0.120998, 0.112148]
    long.age: [0.000707304, 0.00536514]
    D11: [0.991574, 0.0844275]
    D12: [0.0804608, 0.0155541]
    D22: [0.0334961, 0.00455551]
    sigma: [0.347181, 0.00666651]
    surv.drug[T.D-penicillamine]: [-0.0627315, 0.166084]
    surv.age: [0.0434647, 0.00797122]
    gamma.value: [1.31187, 0.0903226]
value-weibull:
  config:
    data:
      file: pbc.csv
      end: years
      events: [dead, transplant]
      levels:
        drug: [placebo, D-penicillamine]
    model:
      longitudinal: log(bili) ~ time + drug + age
      survival: ~ drug + age
      association: value
      hazard: {form: weibull}
    candidates:
      M: {family: independence}
  loglik: -1953.166
  estimates:
    long.Intercept: [0.5096, 0.273018]
    long.time: [0.189493, 0.0133593]
    long.drug[T.D-penicillamine]: [-0.123083, 0.112516]
    long.age: [0.000844835, 0.00538171]
    D11: [0.99513, 0.0847376]
    D12: [0.0790678, 0.0154921]
    D22: [0.0331033, 0.00449989]
    sigma: [0.347163, 0.006666]
    surv.drug[T.D-penicillamine]: [-0.0774823, 0.166348]
    surv.age: [0.0435581, 0.00794725]
    gamma.value: [1.30627, 0.0901804]
    shape: [1.15419, 0.0846488]
    lambda1: [0.00119752, 0.000646054]
value-weibull-gaussian:
  config:
    data:
      file: pbc.csv
      end: years
      events: [dead, transplant]
      levels:
        drug: [placebo, D-penicillamine]
    model:
      longitudinal: log(bili) ~ time + drug + age
      survival: ~ drug + age
      association: value
      hazard: {form: weibull}
    candidates:
      M: {family: gaussian}
  loglik: -1925.454
  estimates:
    long.Intercept: [0.515887, 0.276626]
    long.time: [0.167928, 0.0128273]
    long.drug[T.D-penicillamine]: [-0.122734, 0.114304]
    long.age: [0.000916793, 0.00545335]
    D11: [0.996438, 0.0847998]
    D12: [0.0623477, 0.0145168]
    D22: [0.0276695, 0.00383876]
    sigma: [0.347581, 0.00666695]
    surv.drug[T.D-penicillamine]: [-0.0363129, 0.156207]
    surv.age: [0.0412071, 0.00733147]
    eta1: [-0.441324, 0.0589852]
    gamma.value: [1.17521, 0.0837438]
    shape: [1.17065, 0.0810686]
    lambda1: [0.00164199, 0.000812344]
value-slope-spline:
  config:
    data:
      file: pbc.csv
      end: years
      events: [dead, transplant]
      levels:
        drug: [placebo, D-penicillamine]
    model:
      longitudinal: log(bili) ~ time + drug + age
      survival: ~ drug + age
      association: [value, slope]
      hazard:
        form: spline
        basis: 6
        knots: [3, 6]
    candidates:
      M: {family: independence}
  loglik: -1947.969
  estimates:
    long.Intercept: [0.55154, 0.26859]
    long.time: [0.200203, 0.0141761]
    long.drug[T.D-penicillamine]: [-0.118492, 0.110149]
    long.age: [-0.000119511, 0.00529613]
    D11: [0.987206, 0.0841893]
    D12: [0.0926494, 0.016608]
    D22: [0.0359053, 0.00504854]
    sigma: [0.347206, 0.00666769]
    surv.drug[T.D-penicillamine]: [-0.0761616, 0.174624]
    surv.age: [0.0428012, 0.00844611]
    gamma.value: [1.14692, 0.116984]
    gamma.slope: [2.46416, 0.935011]
clayton-270:
  config:
    data:
      file: pbc.csv
      end: years
      events: [dead, transplant]
      levels:
        drug: [placebo, D-penicillamine]
    model:
      longitudinal: log(bili) ~ time + drug + age
      survival: ~ drug + age
      hazard:
        cuts: [3, 6]
    candidates:
      M: {family: clayton, rotation: 270}
  loglik: -1924.851
  estimates:
    long.Intercept: [0.48603, 0.276444]
    long.time: [0.162609, 0.0122547]
    long.drug[T.D-penicillamine]: [-0.126666, 0.114313]
    long.age: [0.00139898, 0.00545376]
    D11: [0.998872, 0.0850722]
    D12: [0.0636071, 0.0145295]
    D22: [0.0272933, 0.00377582]
    sigma: [0.348574, 0.0066539]
    surv.drug[T.D-penicillamine]: [-0.119767, 0.212439]
    surv.age: [0.0414065, 0.0100646]
    eta1: [-0.218398, 0.0321739]
    gamma: [1.17182, 0.085336]
strata-gaussian:
  config:
    data:
      file: pbc.csv
      end: years
      events: [dead, transplant]
      levels:
        drug: [placebo, D-penicillamine]
    model:
      longitudinal: log(bili) ~ time + drug + age
      survival: ~ drug + age
      association: value
      hazard:
        cuts: [3, 6]
        strata: sex
    candidates:
      M: {family: gaussian}
  loglik: -1925.774
  estimates:
    long.Intercept: [0.514762, 0.276824]
    long.time: [0.168458, 0.0128791]
    long.drug[T.D-penicillamine]: [-0.121755, 0.114374]
    long.age: [0.000943685, 0.00545765]
    D11: [0.998875, 0.0849982]
    D12: [0.0630752, 0.0146048]
    D22: [0.0277458, 0.00385707]
    sigma: [0.347598, 0.00666752]
    surv.drug[T.D-penicillamine]: [-0.0173465, 0.156829]
    surv.age: [0.0413084, 0.00767478]
    eta1: [-0.438183, 0.0590571]
    gamma.value: [1.18607, 0.0841176]
entry-marginal:
  config:
    data:
      file: pbc_late_entry.csv
      end: years
      events: [dead, transplant]
      levels:
        drug: [placebo, D-penicillamine]
      entry: entry
    model:
      longitudinal: log(bili) ~ time + drug + age
      survival: ~ drug + age
      association: value
      hazard: {form: weibull}
      truncation: marginal
    candidates:
      M: {family: gaussian}
  loglik: -1633.005
  estimates:
    long.Intercept: [0.638242, 0.306337]
    long.time: [0.179094, 0.0138858]
    long.drug[T.D-penicillamine]: [-0.0302601, 0.125267]
    long.age: [-0.00310049, 0.00611604]
    D11: [1.03509, 0.0967604]
    D12: [0.0671157, 0.0161138]
    D22: [0.0290032, 0.00433189]
    sigma: [0.328406, 0.00700712]
    surv.drug[T.D-penicillamine]: [-0.0127588, 0.163652]
    surv.age: [0.0407377, 0.00774729]
    eta1: [-0.407476, 0.0624944]
    gamma.value: [1.2062, 0.0879949]
    shape: [1.15676, 0.094386]
    lambda1: [0.0015974, 0.000857398]
entry-conditional:
  config:
    data:
      file: pbc_late_entry.csv
      end: years
      events: [dead, transplant]
      levels:
        drug: [placebo, D-penicillamine]
      entry: entry
    model:
      longitudinal: log(bili) ~ time + drug + age
      survival: ~ drug + age
      association: value
      hazard: {form: weibull}
      truncation: conditional
    candidates:
      M: {family: gaussian}
  loglik: -1633.471
  estimates:
    long.Intercept: [0.645496, 0.29893]
    long.time: [0.176494, 0.0136975]
    long.drug[T.D-penicillamine]: [-0.0394403, 0.122493]
    long.age: [-0.00362022, 0.00595788]
    D11: [1.01146, 0.0917055]
    D12: [0.0642228, 0.015641]
    D22: [0.0286954, 0.00427003]
    sigma: [0.328392, 0.00700702]
    surv.drug[T.D-penicillamine]: [-0.0274403, 0.163528]
    surv.age: [0.0408352, 0.00774233]
    eta1: [-0.408441, 0.0625061]
    gamma.value: [1.20593, 0.0880949]
    shape: [1.16252, 0.0946982]
    lambda1: [0.00158153, 0.000848505]
area-gaussian:
  config:
    data:
      file: pbc.csv
      end: years
      events: [dead, transplant]
      levels:
        drug: [placebo, D-penicillamine]
    model:
      longitudinal: log(bili) ~ time + drug + age
      survival: ~ drug + age
      association: area
      hazard:
        cuts: [3, 6]
    candidates:
      M: {family: gaussian}
  loglik: -1976.927
  estimates:
    long.Intercept: [0.50639, 0.275671]
    long.time: [0.148275, 0.0122761]
    long.drug[T.D-penicillamine]: [-0.125696, 0.114236]
    long.age: [0.00134068, 0.00543334]
    D11: [0.968118, 0.0822479]
    D12: [0.0447653, 0.0135447]
    D22: [0.0235386, 0.00325902]
    sigma: [0.352157, 0.00686171]
    surv.drug[T.D-penicillamine]: [-0.229956, 0.15336]
    surv.age: [0.0430175, 0.0072439]
    eta1: [-0.578616, 0.0596683]
    gamma.area: [0.181244, 0.0144768]
time-varying-gaussian:
  config:
    data:
      file: pbc.csv
      end: years
      events: [dead, transplant]
      levels:
        drug: [placebo, D-penicillamine]
      time_varying: [albumin]
    model:
      longitudinal: log(bili) ~ time + drug + age
      survival: ~ age + albumin
      association: value
      hazard: {form: weibull}
    candidates:
      M: {family: gaussian}
  loglik: -1867.758
  estimates:
    long.Intercept: [0.507951, 0.275755]
    long.time: [0.176344, 0.0131518]
    long.drug[T.D-penicillamine]: [-0.119285, 0.113883]
    long.age: [0.000969816, 0.00543594]
    D11: [0.996949, 0.0848767]
    D12: [0.0676492, 0.0149507]
    D22: [0.0292243, 0.00401664]
    sigma: [0.347672, 0.00668156]
    surv.age: [0.0252082, 0.00768925]
    surv.albumin: [-1.72116, 0.150361]
    eta1: [-0.405847, 0.0611581]
    gamma.value: [1.04905, 0.0894667]
    shape: [1.04193, 0.0746279]
    lambda1: [1.10848, 0.800767]
competing:
  config:
    data:
      file: pbc.csv
      end: years
      levels:
        drug: [placebo, D-penicillamine]
      causes:
        death: [dead]
        transplant: [transplant]
    model:
      longitudinal: log(bili) ~ time + drug + age
      survival: ~ drug + age
      association: value
      hazard: {form: weibull}
    candidates:
      M: {family: independence}
  loglik: -2010.018
  estimates:
    long.Intercept: [0.520156, 0.273366]
    long.time: [0.188796, 0.0133578]
    long.drug[T.D-penicillamine]: [-0.125518, 0.112629]
    long.age: [0.000665961, 0.00538848]
    D11: [0.995881, 0.084799]
    D12: [0.0785122, 0.0154927]
    D22: [0.0330332, 0.00449352]
    sigma: [0.347158, 0.00666766]
    death.surv.drug[T.D-penicillamine]: [-0.0319526, 0.182646]
    death.surv.age: [0.0628663, 0.00869366]
    death.gamma.value: [1.3589, 0.101286]
    death.shape: [1.12134, 0.0898889]
    death.lambda1: [0.000337795, 0.000206278]
    transplant.surv.drug[T.D-penicillamine]: [-0.33422, 0.387902]
    transplant.surv.age: [-0.0741794, 0.0239593]
    transplant.gamma.value: [1.08511, 0.191811]
    transplant.shape: [1.39175, 0.243916]
    transplant.lambda1: [0.0473212, 0.0590773]
competing-gaussian:
  config:
    data:
      file: pbc.csv
      end: years
      levels:
        drug: [placebo, D-penicillamine]
      causes:
        death: [dead]
        transplant: [transplant]
    model:
      longitudinal: log(bili) ~ time + drug + age
      survival: ~ drug + age
      association: value
      hazard: {form: weibull}
    candidates:
      M: {family: gaussian}
  loglik: -1976.764
  estimates:
    long.Intercept: [0.496739, 0.276865]
    long.time: [0.166399, 0.0128095]
    long.drug[T.D-penicillamine]: [-0.126991, 0.114469]
    long.age: [0.00134588, 0.00545633]
    D11: [0.994973, 0.0846555]
    D12: [0.0597596, 0.0144392]
    D22: [0.0276301, 0.00381968]
    sigma: [0.347129, 0.00664091]
    death.surv.drug[T.D-penicillamine]: [-0.00417094, 0.169921]
    death.surv.age: [0.0597276, 0.00779681]
    death.eta1: [-0.532708, 0.0649894]
    death.gamma.value: [1.2002, 0.0933886]
    death.shape: [1.14894, 0.0861908]
    death.lambda1: [0.000500432, 0.000272761]
    transplant.surv.drug[T.D-penicillamine]: [-0.326515, 0.38668]
    transplant.surv.age: [-0.0742071, 0.0238433]
    transplant.eta1: [-0.0601934, 0.110312]
    transplant.gamma.value: [1.05497, 0.190343]
    transplant.shape: [1.38309, 0.240745]
    transplant.lambda1: [0.0515103, 0.0633455]
