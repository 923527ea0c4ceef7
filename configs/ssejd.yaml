# The switching self-exciting model on the sample of Hainaut and Moraux (2018), with the default priors.
data: sp500
start: 2000-05-12
end: 2016-05-10
model: ssejd
method: pmmh
seed: 0
