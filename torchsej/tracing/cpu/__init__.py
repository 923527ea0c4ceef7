"""Graphs as vector code for this processor, its compilation, and its cache on disk."""
