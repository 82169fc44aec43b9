"""Tests of what a simulation found: rates, normality and calibration."""
