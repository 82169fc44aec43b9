"""Transitions and paths in, estimates with intervals out."""
