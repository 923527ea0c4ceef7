"""A book: a folder with a run for each asset. Learning and updating it, opening it, and its risk."""
