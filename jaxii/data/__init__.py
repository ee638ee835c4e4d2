"""From frames to arrays of fixed shape, and formulas on them."""
