"""What an estimator returns, and what can be done with it."""
