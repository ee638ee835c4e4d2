"""Score generators: flexible densities for the efficient method of moments."""
