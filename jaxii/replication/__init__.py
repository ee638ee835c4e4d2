"""Estimating on many data sets: the work shared by Monte Carlo studies and bootstraps."""
