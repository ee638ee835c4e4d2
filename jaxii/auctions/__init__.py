"""Auction theory."""
