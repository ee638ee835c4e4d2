"""From a user's frame and formulas to arrays of a fixed shape."""
