"""What the results of all estimators share: tables, model checks and plots."""
