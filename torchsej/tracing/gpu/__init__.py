"""Graphs as Triton source, and the launch of a kernel."""
