"""Prices from simulated paths, for every model."""
