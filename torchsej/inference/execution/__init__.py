"""The likelihood as many filters: in chunks that fit in memory, and shared among processes."""
