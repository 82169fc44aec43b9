"""The Monte Carlo engine and its measures of performance."""
