"""The calls that users make. Each checks its arguments and hands over to an estimator."""
