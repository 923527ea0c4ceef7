"""The `Model` contract, priors, and one module per model family."""
