"""Fitting a model to option quotes."""
