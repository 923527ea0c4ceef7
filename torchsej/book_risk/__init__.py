"""The risk of a book: each asset's own forecasts, joined by a t copula."""
