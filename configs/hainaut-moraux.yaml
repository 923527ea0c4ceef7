# The study of Hainaut and Moraux (2018). See docs/papers/hainaut-moraux.md.
study: hainaut-moraux

runs:
  switching-gbm-pot: &sample
    {data: sp500, start: 2000-05-12, end: 2016-05-10, model: switching-gbm, method: pot, seed: 0}
  sejd-pot: {<<: *sample, model: sejd}
  ssejd-pot: {<<: *sample, model: ssejd}
  sejd-wide: &sejd {<<: *sample, model: sejd, method: pmmh, warmup: 200, iterations: 400}
  sejd:
    <<: *sejd
    priors:  # their 3.3: normal about the estimates of Table 6, with an sd of 15% of each
      mu: Normal(0.0232, 0.00348)
      sigma: TruncatedNormal(0.1278, 0.0192, low=0)
      theta: TruncatedNormal(3.49, 0.524, low=0)
      alpha: TruncatedNormal(17.48, 2.62, low=0)
      eta: TruncatedNormal(553.36, 83, low=0)
      p: TruncatedNormal(0.4848, 0.0727, low=0, high=1)
      rho_plus: TruncatedNormal(31.24, 4.69, low=1)
      rho_minus: TruncatedNormal(-31.99, 4.8, high=0)
  ssejd: {config: ssejd.yaml}
  recovery-switching-gbm-pot: &simulated {data: simulated, model: switching-gbm, method: pot, seed: 0}
  recovery-ssejd-pot: {<<: *simulated, model: ssejd}
  recovery-ssejd: {<<: *simulated, model: ssejd, method: pmmh, warmup: 2000, iterations: 8000}

settings:
  seed: 0  # of the simulations
  particles: 3000  # of the filters at fixed parameters
  noise_returns: 1250
  noise_filters: 100  # the paper has 1,000
  recovery_returns: 3750
  paths: 32768

quick:
  runs:
    "s*": {start: 2008-07-01, end: 2008-10-31}
    "*sejd": &short {chains: 2, warmup: 20, iterations: 20, max_iterations: 20, particles: 32}
    sejd-wide: *short
  settings: {particles: 128, noise_returns: 60, noise_filters: 16, recovery_returns: 85, paths: 2048}
