"""The linear-quadratic mean field game: its solution, its transitions and its populations."""
