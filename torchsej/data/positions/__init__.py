"""One reader for positions and option contracts, which accounts for every row and column."""
