"""How good a model is: Bayes factors, scores, tests of forecasts, and the check of a fit."""
