"""The papers' designs, and examples on real data."""
