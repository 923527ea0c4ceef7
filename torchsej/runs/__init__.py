"""Runs: the Lightning runner, TensorBoard logging, and the run folder."""
