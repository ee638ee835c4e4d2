"""The public estimators, each from a frame to a result."""
