"""The Gaussian law truncated to Λ."""
