"""Particle filters, their two engines, and resampling."""
