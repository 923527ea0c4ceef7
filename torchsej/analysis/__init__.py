"""From a posterior to decisions: predictions, forecasts, model comparison and backtests."""
