"""Filters that need no particles."""
