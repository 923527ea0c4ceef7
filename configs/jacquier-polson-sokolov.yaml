# The study of Jacquier, Polson and Sokolov (2016). See docs/papers/jacquier-polson-sokolov.md.
study: jacquier-polson-sokolov
every_run: {start: 2007-01-03, end: 2014-08-29, seed: 0}

# The paper gives its priors' centres but not their spreads. These are wide, about the same centres.
# It fixes the mean jump, and gives a jump the diffusion's sd, which is fixed here at its printed estimate.
runs:
  google-merton: &particle-learning
    data: googl_open
    model: merton
    method: particle-learning
    draws: 16384
    priors: &google
      mu: Normal(0, 1)
      sigma: LogNormal(-0.69, 1)
      jump_rate: Gamma(1, 0.044)
      jump_mean: -0.04
      jump_sd: 0.0122
  google-merton-mcmc: &mcmc
    data: googl_open
    model: merton
    method: pmmh
    warmup: 200
    iterations: 500
    priors: *google
  google-merton-sv: &with-sv
    <<: *particle-learning
    model: merton-sv
    priors:  # beta_v is 0.99 a day, and Z has a printed sd of 0.04
      mu: Normal(0, 1)
      kappa: 2.52
      jump_rate: Gamma(1, 0.008)
      jump_mean: -0.04
      jump_sd: 0.04
  sp500-merton:
    <<: *particle-learning
    data: sp500_open
    priors: &sp500 {<<: *google, jump_sd: 0.0084}
  sp500-merton-mcmc: {<<: *mcmc, data: sp500_open, priors: *sp500}
  sp500-merton-sv: {<<: *with-sv, data: sp500_open}
  # Particle learning degenerates on so long a sample, so the figures by date come from resample-move.
  google-merton-by-date: {<<: *particle-learning, method: resample-move, draws: 128}
  google-merton-sv-by-date: {<<: *with-sv, method: resample-move, draws: 128}
  sp500-merton-by-date: {data: sp500_open, model: merton, draws: 128, priors: *sp500}
  sp500-merton-sv-by-date: {<<: *with-sv, data: sp500_open, method: resample-move, draws: 128}

quick:
  runs:
    "*": {start: 2008-09-02, end: 2008-10-31}
    "*-merton": {draws: 256, closing_check: false}
    "*-sv": {draws: 256, closing_check: false}
    "*-by-date": {draws: 32, closing_check: false}
    "*-mcmc": {warmup: 20, iterations: 40}
