"""The learning methods, one file for each. `registry.py` finds them by name."""
