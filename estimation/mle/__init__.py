"""The maximum likelihood estimate of θ, with its intervals and tests."""
