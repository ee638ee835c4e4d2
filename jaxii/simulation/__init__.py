"""A model joined to its covariates, its draws, and the loop over simulations."""
