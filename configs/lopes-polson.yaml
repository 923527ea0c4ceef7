# The study of Lopes and Polson (2009). See docs/papers/lopes-polson.md.
study: lopes-polson
every_run: {start: 2002-01-03, end: 2006-12-29, seed: 0}

# A prior on an sd here has the mean and variance, in logs, of the paper's inverse gamma on the variance.
runs:
  sp500-sv: &sv
    data: sp500
    model: sv
    priors: &wide  # the paper does not print the scale of sigma's prior, so that is left at the default
      mu: 0
      alpha: Normal(0, 1)
      beta: Uniform(0, 1)
  sp500-svj: &svj
    data: sp500
    model: svj
    priors:  # their 2.2
      <<: *wide
      jump_prob: Beta(2, 100)
      jump_mean: Normal(-0.03, 0.001)
      jump_sd: InverseGamma(38.5, 0.0872)
  sp500-garch: &garch {data: sp500, model: garch, method: mle, priors: {mu: 0}}
  ndx-sv: {<<: *sv, data: ndx}
  ndx-svj: {<<: *svj, data: ndx}
  ndx-garch: {<<: *garch, data: ndx}
  xlf-sv: {<<: *sv, data: xlf}
  xlf-svj: {<<: *svj, data: xlf}
  xlf-garch: {<<: *garch, data: xlf}

settings:
  filter_from: 2002-01-03
  particles: 8192  # of the filters at fixed parameters

quick:
  runs:
    "*": {start: 2006-11-01}
    "*-sv*": {draws: 32, particles: 32, max_particles: 32, closing_check: false}
    "*-garch": {start: 2006-01-03, draws: 32}
  settings: {filter_from: 2006-01-03, particles: 4096}
