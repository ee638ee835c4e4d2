"""Auxiliary models, one family a file."""
