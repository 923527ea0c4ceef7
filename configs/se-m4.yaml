# SE-M4 on the sample of Fulop, Li and Yu (2015).
data: sp500
start: 1980-01-03
end: 2012-12-31
model: se-m4
seed: 0
draws: 100
priors:  # their Table A1
  mu: Normal(0.07, 0.15)
  kappa1: TruncatedNormal(5, 7, low=0)
  theta1: TruncatedNormal(0.03, 0.06, low=0)
  sigma11: TruncatedNormal(0.3, 0.6, low=0)
  rho: TruncatedNormal(-0.5, 0.6, low=-1, high=1)
  omega: Normal(-0.05, 0.1)
  eta: TruncatedNormal(0.03, 0.06, low=0)
  nu: TruncatedNormal(0.8, 2, low=0)
