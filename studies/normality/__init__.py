"""The normality study."""
