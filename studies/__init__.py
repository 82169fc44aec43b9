"""The ready-made studies, with their figures and reports."""
