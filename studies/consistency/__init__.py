"""The consistency study."""
