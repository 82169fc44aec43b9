"""The posterior of θ, by PyMC or by the direct route."""
