"""Estimation and inference diagnostics for linear-quadratic mean field games."""
