"""Learning parameters from returns: one module per method, all on the `Learner` skeleton."""
