# The switching self-exciting model on the sample of Hainaut and Moraux (2018).
data: sp500
start: 2000-05-12
end: 2016-05-10
model: ssejd
method: pmmh
seed: 0
warmup: 1000
iterations: 4000
max_iterations: 16000
priors:  # their 3.3: normal about the estimates of Tables 5 and 7, with an sd of 15% of each
  mu_1: Normal(0.2346, 0.0352)
  mu_2: Normal(-0.081, 0.0121)
  mu_3: Normal(-0.3872, 0.0581)
  sigma_1: TruncatedNormal(0.1005, 0.0151, low=0)
  sigma_2: TruncatedNormal(0.142, 0.0213, low=0)
  sigma_3: TruncatedNormal(0.175, 0.0262, low=0)
  theta_1: TruncatedNormal(2.29, 0.343, low=0)
  theta_2: TruncatedNormal(9.6, 1.44, low=0)
  theta_3: TruncatedNormal(38.47, 5.77, low=0)
  q_12: TruncatedNormal(5.67, 0.85, low=0)
  q_13: HalfNormal(0.5)  # Table 5 has zero, and Table 10 about 0.4
  q_21: TruncatedNormal(5.67, 0.85, low=0)
  q_23: TruncatedNormal(1.54, 0.231, low=0)
  q_31: HalfNormal(0.5)  # Table 5 has zero, and Table 10 about 0.4
  q_32: TruncatedNormal(6.2, 0.93, low=0)
  alpha: TruncatedNormal(30.06, 4.51, low=0)
  eta: TruncatedNormal(645.09, 96.8, low=0)
  p: TruncatedNormal(0.4848, 0.0727, low=0, high=1)
  rho_plus: TruncatedNormal(31.24, 4.69, low=1)
  rho_minus: TruncatedNormal(-31.99, 4.8, high=0)
