"""The covariances and the intervals that a plan can name."""
