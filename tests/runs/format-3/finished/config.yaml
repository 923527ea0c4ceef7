data: prices.csv
end: '2000-01-11'
kind: prices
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
max_noise: 1.1
ess_threshold: 0.5
min_moved: null
max_sweeps: null
local_share: null
closing_check: true
engine: auto
move: importance
seed: 0
device: auto
