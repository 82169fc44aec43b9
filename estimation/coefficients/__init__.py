"""Maximum likelihood for a model's own unknown coefficients, with θ solved exactly inside the search."""
