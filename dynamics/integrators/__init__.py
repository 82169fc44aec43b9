"""Solvers of linear and Riccati differential equations, which know nothing of games."""
