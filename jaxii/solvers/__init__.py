"""Minimisers and maximisers, which know no model."""
