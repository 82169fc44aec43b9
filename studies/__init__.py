"""Scenarios and ready-made studies, with their figures and reports."""
