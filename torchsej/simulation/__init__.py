"""Paths of a model, under the physical or the pricing measure, compiled like its filter."""
