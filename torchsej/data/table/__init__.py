"""Any table that users save: its cells, where it lies in the file, and its numbers, dates and tickers."""
