"""What a model's `likelihood` returns to `jaxii.sml`."""

from jaxii.numerics.ghk import Orthant, autoregression

__all__ = ["Orthant", "autoregression"]
