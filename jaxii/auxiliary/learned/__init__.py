"""The learned score: statistics that a network finds in the model's own simulations."""
