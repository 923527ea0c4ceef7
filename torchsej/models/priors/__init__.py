"""Priors: their text form, their truncation to a parameter's support, and their scale."""
