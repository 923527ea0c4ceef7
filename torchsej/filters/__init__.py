"""Particle filters as torch modules, their twisting and smoothing, and the engines that run them."""
