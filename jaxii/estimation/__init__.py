"""The binding function, the metrics, the solver and the estimators."""
