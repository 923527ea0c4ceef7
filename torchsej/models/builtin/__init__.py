"""The built-in models, one file for each family."""
