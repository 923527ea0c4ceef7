"""The reference engine, in eager torch."""
