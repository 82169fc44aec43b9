"""The calibration study of the posterior."""
