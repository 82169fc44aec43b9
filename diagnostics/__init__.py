"""How good an estimator is: precision, Monte Carlo runs and their measures."""
