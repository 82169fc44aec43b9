"""The joint posterior of θ and of a model's unknown coefficients."""
