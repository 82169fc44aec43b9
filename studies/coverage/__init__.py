"""The coverage study of the intervals."""
