"""Where draws come from: keys, generators, and variance reduction."""
