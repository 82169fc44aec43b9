"""What is known of an estimator without simulating."""
