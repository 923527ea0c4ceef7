"""Option prices, by transforms and by simulation, and the risk premia that quotes imply."""
