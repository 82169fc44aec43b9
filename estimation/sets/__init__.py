"""The error set Λ and its geometry."""
