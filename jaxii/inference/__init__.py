"""Covariances, tests and diagnostics: small pure functions on the host."""
