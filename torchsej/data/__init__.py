"""Readers of users' files: prices, option quotes and positions. None of them loads torch."""
