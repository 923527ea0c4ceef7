"""An implied volatility or a realised variance as a further observation of any model."""
