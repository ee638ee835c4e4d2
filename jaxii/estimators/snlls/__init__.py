"""Simulated nonlinear least squares."""
