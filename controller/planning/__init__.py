"""Choosing the times of the modifications."""
