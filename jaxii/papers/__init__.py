"""The source papers' experiments, run by `jaxii replicate`."""
