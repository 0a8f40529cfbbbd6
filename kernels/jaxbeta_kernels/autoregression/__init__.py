"""The beta autoregression with a linear mean, and reversible jump over its order."""
