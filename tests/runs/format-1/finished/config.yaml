data: prices.csv
end: '2000-01-11'
kind: prices
units: decimal
periods_per_year: 252
model: sv
model_options: {}
priors:
  mu: 0.0
  alpha: -0.5
  beta: Uniform(low=0.9, high=0.99)
  sigma: Uniform(low=0.05, high=0.5)
method: resample-move
draws: 16
particles: 8
max_particles: 8
max_noise: 1.6
ess_threshold: 0.5
min_moved: 0.45
max_sweeps: 10
local_share: 0.3
closing_check: true
engine: auto
seed: 0
device: auto
