"""Rewrites of a traced function that XLA does not make. They change speed, not values."""
