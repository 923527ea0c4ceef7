"""Samplers for a posterior whose likelihood can only be estimated, and grows by one observation at a time.

They see a `Target`, never a filter or a model. Each is a state of plain data and a `step` function, so a run
can be saved after any step. `sampler.py` is the place to start reading.
"""
