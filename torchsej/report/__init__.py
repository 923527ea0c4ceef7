"""Figures and the HTML page, drawn from a run folder."""
