"""Fits to real data, run by `jaxii example`."""
