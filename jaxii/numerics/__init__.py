"""Numerical building blocks: linear algebra, quadrature, recursions and the GHK simulator."""
