"""The path behind the readings: filtered and smoothed states, interpolation and forecasts."""
