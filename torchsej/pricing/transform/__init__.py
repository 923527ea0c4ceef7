"""Prices by Fourier inversion, for affine models."""
