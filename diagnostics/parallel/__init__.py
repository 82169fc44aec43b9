"""Seeded blocks of work, the workers that run them, and checkpoints."""
