"""Option chains and books of contracts."""
