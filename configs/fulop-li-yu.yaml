# The study of Fulop, Li and Yu (2015). See docs/papers/fulop-li-yu.md.
study: fulop-li-yu

runs:
  se-m1: {config: se-m1.yaml}
  se-m2: {config: se-m2.yaml}
  se-m3: {config: se-m3.yaml}
  se-m4: {config: se-m4.yaml}
  se-m1-paper: {config: se-m1.yaml, move: metropolis, local_share: 0, closing_check: false}  # the paper's sampler
  garch: {data: sp500, start: 1980-01-03, end: 2012-12-31, model: garch, seed: 0}
  simulation: {config: se-m1.yaml, data: simulated, start: null, end: null}

settings:
  seed: 0
  particles: 16384  # of the filters at fixed parameters
  recheck_draws: 384
  recheck_particles: 2048
  pricing_from: 1981-01-01
  pricing_every: 63  # trading days; the paper prices on every one
  pricing_draws: 32
  options_every: 4  # Wednesdays
  options_draws: 8
  replications: 30  # the paper has 50
  simulated_returns: 6000

quick:
  runs:
    "*": {draws: 32, particles: 32, max_particles: 32, closing_check: false}
    "se-*": &autumn {start: 2008-08-01, end: 2008-11-28}
    garch: *autumn
  settings:
    particles: 256
    recheck_draws: 256
    recheck_particles: 128
    pricing_from: 2008-09-01
    pricing_every: 21
    pricing_draws: 2
    options_every: 1
    options_draws: 2
    replications: 2
    simulated_returns: 40
