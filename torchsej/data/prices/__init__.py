"""A table of prices or returns, and the measures of volatility beside it, as checked arrays by date."""
