"""The comparison of estimators."""
