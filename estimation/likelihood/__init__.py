"""Transitions and readings reduced to one weighted least-squares problem in θ."""
